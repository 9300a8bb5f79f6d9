"""The Python of an analysis, which is both what the workbench runs and what it exports.

A user's text enters it only through `literal`, so it stays text.
"""

import ast
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import surrokit as sk
from surrokit_widgets.source import literal

_WIDTH = 88
_IMPORTS = {
    "datetime": "import datetime",
    "Path": "from pathlib import Path",
    "gpd": "import geopandas as gpd",
    "np": "import numpy as np",
    "pd": "import pandas as pd",
    "make_union": "from sklearn.pipeline import make_union",
    "sk": "import surrokit as sk",
}


class Code(str):
    """Python source, where a plain string would be written as a literal."""


def call(function: str, *positional: object, **keywords: object) -> Code:
    """Keywords that are None or empty are left out."""
    given = {name: value for name, value in keywords.items() if value not in (None, [], {})}
    parts = [*map(write_value, positional), *(f"{k}={write_value(v)}" for k, v in given.items())]
    line = f"{function}({', '.join(parts)})"
    if len(line) <= _WIDTH - 16 and "\n" not in line:
        return Code(line)
    return Code(f"{function}(\n{_indent(f'{part},' for part in parts)}\n)")


def write_value(value: object) -> str:
    """A long list or dict takes several lines."""
    text = value if isinstance(value, Code) else literal(value)
    if len(text) <= _WIDTH - 20 or not isinstance(value, list | dict):
        return text
    is_dict = isinstance(value, dict)
    lines = [""]
    for key in value:
        item = literal(key) + (f": {literal(value[key])}," if is_dict else ",")
        if lines[-1] and len(lines[-1]) + len(item) > _WIDTH - 10:
            lines.append("")
        lines[-1] += f" {item}" if lines[-1] else item
    return f"{text[0]}\n{_indent(lines)}\n{text[-1]}"


def _indent(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")


def with_imports(source: str) -> str:
    names = {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}
    imports = [line for name, line in _IMPORTS.items() if name in names]
    return "\n".join([*imports, "", source]).lstrip()


@dataclass(frozen=True)
class Step:
    """`about` names the fields that could mend it, the likeliest first. `stamp` changes when what
    it reads does. A step that `gives` its values is not run, and `export` writes it. One that
    `screens` the columns may object to any field of the method."""

    source: str
    about: tuple[str, ...] = ()
    stamp: Hashable = None
    gives: Mapping[str, object] | None = field(default=None, compare=False)
    export: Callable[[], str] | None = field(default=None, compare=False)
    screens: bool = False


class StepError(Exception):
    def __init__(self, step: Step, error: Exception) -> None:
        super().__init__(step, error)
        self.step, self.error = step, error


@dataclass(frozen=True)
class Run:
    """The variables after some steps, and the warnings that they gave."""

    variables: dict[str, Any]
    warnings: tuple[str, ...] = ()


class Script:
    """The `steps` prepare the data, and those in `fit` estimate.

    What an `earlier` script has worked out is kept for as long as the two begin alike. No variable
    takes a name that is `taken`.
    """

    def __init__(self, earlier: "Script | None" = None, taken: Iterable[str] = ()) -> None:
        self.steps: list[Step] = []
        self.fit: list[Step] = []
        self.real_values: dict[str, list[str]] = {}
        self._taken = set(taken)
        self._runs: dict[tuple[Step, ...], Run] = dict(earlier._runs) if earlier else {}

    def name(self, wanted: str) -> Code:
        return self.name(f"{wanted}_") if wanted in self._taken else Code(wanted)

    def add(self, source: str, *about: str, stamp: Hashable = None) -> None:
        self.steps.append(Step(source, about, stamp))

    def assign(self, name: str, value: str, *about: str, stamp: Hashable = None) -> Code:
        self.add(f"{self.name(name)} = {value}", *about, stamp=stamp)
        return self.name(name)

    def set_column(self, table: str, column: str, value: str, *about: str) -> None:
        self.add(f"{table} = {table}.assign(**{{{literal(column)}: {value}}})", *about)

    def estimate(self, name: str, value: str, *about: str, early: bool = False) -> Code:
        """A call that screens the columns. If `early`, it is made before the fit."""
        source = f"{self.name(name)} = {value}"
        if self.real_values:
            source = f"with {call('sk.real_values', self.real_values)}:\n{_indent([source])}"
        (self.steps if early else self.fit).append(Step(source, about, screens=True))
        return self.name(name)

    def differs(self, other: "Script") -> bool:
        return (self.steps, self.fit) != (other.steps, other.fit)

    def forget_others(self) -> None:
        """Frees what only an earlier script needed."""
        steps = tuple(self.steps)
        self._runs = {key: run for key, run in self._runs.items() if steps[: len(key)] == key}

    def run(self, fit: bool = False) -> Run:
        """Runs the steps so far. An error arrives as a `StepError`."""
        run, steps = Run({}), tuple(self.steps)
        for count, step in enumerate(steps, 1):
            run = self._runs[steps[:count]] = self._runs.get(steps[:count]) or _after(step, run)
        for step in self.fit if fit else ():
            run = _after(step, run)
        return run

    def code(self) -> str:
        sources = [step.export() if step.export else step.source for step in self.steps]
        return "\n".join([*sources, "", *(step.source for step in self.fit)])


def _after(step: Step, run: Run) -> Run:
    variables, warnings = {**run.variables, **(step.gives or {})}, [*run.warnings]
    try:
        with sk.monitor(warning=warnings.append):
            if step.gives is None:
                exec(with_imports(step.source), variables)
    except Exception as error:
        raise StepError(step, error) from error
    variables.pop("__builtins__", None)
    return Run(variables, tuple(dict.fromkeys(warnings)))
