"""Other libraries: importing the optional ones, and silencing needless warnings."""

import importlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from types import ModuleType
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or give the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, which comes with surrokit's '{extra}' extra. "
            f"Install it with: {_install_command(extra)}"
        ) from error


def _install_command(extra: str) -> str:
    # surrokit is on no package index, so its bare name would find nothing or a stranger's package.
    try:
        origin = json.loads(metadata.distribution("surrokit").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        origin = {}
    if "vcs_info" in origin:
        return f'pip install "surrokit[{extra}] @ git+{origin["url"]}"'
    if origin.get("url", "").startswith("file:"):
        return f'pip install "{url2pathname(urlparse(origin["url"]).path)}[{extra}]"'
    return f'pip install ".[{extra}]" (in your copy of the surrokit repository)'


@contextmanager
def ignore_warnings(category: type[Warning]) -> Iterator[None]:
    """Silence a library's warnings, by adding one filter and then taking that one out.

    `warnings.catch_warnings` puts back all the filters that it found, so in threads that overlap
    it drops another's filter early, or leaves it in place for good.
    """
    filters: Any = warnings.filters
    filters.insert(0, rule := ("ignore", None, category, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset the filters meanwhile
            filters.remove(rule)
