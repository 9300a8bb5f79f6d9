"""Exports that are imported on first use, so that `import surrokit` stays quick."""

import ast
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def exports(package: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__all__`, `__getattr__` and `__dir__`, from its imports for type checkers."""
    tree = ast.parse(Path(str(sys.modules[package].__file__)).read_bytes())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    lines = [line for line in block.body if isinstance(line, ast.ImportFrom)]
    homes = {alias.name: str(line.module) for line in lines for alias in line.names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes[name] == package:
            return importlib.import_module(f"{package}.{name}")
        setattr(sys.modules[package], name, getattr(importlib.import_module(homes[name]), name))
        return getattr(sys.modules[package], name)

    return sorted(homes), find, lambda: sorted(homes)
