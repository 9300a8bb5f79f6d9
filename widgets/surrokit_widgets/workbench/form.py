"""The questions that an analysis asks, with their answers."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from surrokit_widgets.workbench.table import Table

# "open" is a choice that may also be typed, and "file" one that may be uploaded as well.
Kind = Literal["one", "several", "cards", "open", "file", "text", "flag"]


@dataclass
class Field:
    """One control. `keyword` is what the library's messages call it, and `cue` a pattern for those
    that it mends without being named. `options` maps each value to its text."""

    name: str
    label: str
    hint: str
    kind: Kind
    options: Mapping[Any, str] = field(default_factory=dict)
    required: bool = False
    keyword: str = ""
    cue: str = ""
    table: str = ""  # the variable of the table whose columns are the options
    blank: str = "none"  # what no answer means
    page: str = ""
    section: str = ""
    scope: str = ""
    value: Any = None
    default: Any = None
    guessed: bool = False
    mistake: str = ""

    @property
    def is_empty(self) -> bool:
        return self.value is None or self.value == []

    @property
    def columns(self) -> list[str]:
        if not self.table or self.is_empty:
            return []
        return self.value if self.kind == "several" else [self.value]

    def allows(self, value: Any) -> bool:
        if value is None or self.kind in ("text", "flag", "open", "file"):
            return True
        return all(one in self.options for one in (value if self.kind == "several" else [value]))


class MistakeError(Exception):
    """An answer that cannot be used, with the name of its field."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


class Form:
    """Each question is put by a call that at once gives its answer: the user's, or else an
    example's `presets`, or else a guess or default. So later questions can depend on it.

    Answers are kept by `scope`, so that each method remembers its own.
    """

    def __init__(self, answers: Mapping[tuple[str, str], Any]) -> None:
        self.fields: dict[str, Field] = {}
        self.presets: Mapping[str, Any] = {}
        self.scope, self.place = "", ("", "")
        self._answers = answers

    def __getitem__(self, name: str) -> Any:
        """None for a question that was not asked."""
        return self.fields[name].value if name in self.fields else None

    def at(self, page: str, section: str = "") -> None:
        """Where the next questions go. A named section is folded."""
        self.place = page, section

    def values(self, *names: str) -> dict[str, Any]:
        """By keyword, without the boxes that are not ticked."""
        fields = [self.fields[name] for name in names if name in self.fields]
        return {one.keyword: one.value for one in fields if one.kind != "flag" or one.value}

    def free_columns(self, names: Iterable[str]) -> list[str]:
        """The columns that have no role yet."""
        roles = [one for one in self.fields.values() if one.scope == self.scope]
        used = {name for one in roles for name in one.columns}
        return [name for name in names if name not in used]

    def ask(
        self,
        kind: Kind,
        name: str,
        label: str,
        hint: str = "",
        options: Mapping[Any, str] | Iterable[Any] = (),
        *,
        guess: Any = None,
        default: Any = None,
        **details: Any,
    ) -> Any:
        """A `guess` is marked as one. `details` are further attributes of the `Field`."""
        texts = options if isinstance(options, Mapping) else {one: str(one) for one in options}
        asked = Field(name, label, hint, kind, texts, **{"keyword": name, **details})
        (asked.page, asked.section), asked.scope = self.place, self.scope
        asked.required |= kind in ("one", "cards") and default is not None
        asked.default, key = default, (self.scope, name)
        given = [self._answers[key]] if key in self._answers else []
        given += [self.presets[name]] if name in self.presets else []
        given = [value for value in given if asked.allows(value)]
        asked.guessed = not given and guess not in (None, []) and asked.allows(guess)
        asked.value = given[0] if given else guess if asked.guessed else default
        if kind == "several":
            chosen = set(asked.value or ())
            asked.value = [one for one in texts if one in chosen]
        self.fields[name] = asked
        return asked.value

    def column(self, table: Table, name: str, label: str, hint: str, **details: Any) -> Any:
        return self.ask("one", name, label, hint, table.names, table=table.variable, **details)

    def columns(self, table: Table, name: str, label: str, hint: str, **details: Any) -> Any:
        return self.ask("several", name, label, hint, table.names, table=table.variable, **details)

    def level(
        self, table: Table, column: str | None, name: str, label: str, hint: str, **details: Any
    ) -> Any:
        """One of a column's values. It is typed if they are too many to list."""
        details = {"keyword": "", "required": True, **details}
        if column is None or table.levels(column):
            return self.ask("one", name, label, hint, table.levels(column), **details)
        if column in table.numbers:
            return self.number(name, label, hint, **details)
        return self.ask("text", name, label, hint, **details)

    def flag(self, name: str, label: str, hint: str, **details: Any) -> bool:
        return bool(self.ask("flag", name, label, hint, **{"default": False, **details}))

    def number(self, name: str, label: str, hint: str, **details: Any) -> Any:
        """Its range is left for the library to judge."""
        typed = self.ask("text", name, label, hint, **details)
        asked = self.fields[name]
        asked.required |= details.get("default") is not None
        try:
            asked.value = None if typed is None else _number(str(typed))
        except ValueError:
            asked.mistake = f"Type a number, such as 4 or 0.5; {typed!r} is not one."
            return None
        return asked.value

    def texts(self, name: str, label: str, hint: str, **details: Any) -> list[str]:
        """Several, typed with commas between them."""
        return split_texts(self.ask("text", name, label, hint, **details))


def split_texts(typed: str | None) -> list[str]:
    return [part.strip() for part in (typed or "").split(",") if part.strip()]


def _number(text: str) -> float:
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(text)
    return int(value) if value.is_integer() else value
