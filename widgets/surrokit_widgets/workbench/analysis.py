"""The state of the workbench, which knows nothing of widgets."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import surrokit as sk
from surrokit_widgets.source import notebook_name
from surrokit_widgets.workbench.blame import blame
from surrokit_widgets.workbench.form import Field, Form
from surrokit_widgets.workbench.methods import METHODS
from surrokit_widgets.workbench.methods.record import COLUMNS, IMAGERY, Desk, Understood
from surrokit_widgets.workbench.rows import EXAMPLES, TABLE, ask_table
from surrokit_widgets.workbench.script import Run, Script
from surrokit_widgets.workbench.sources import Example, Frame, Sources, is_frame

QUESTION, CHECK, RESULT = "Question", "Check", "Result"


@dataclass(frozen=True)
class Checked:
    run: Run
    understood: Understood


@dataclass(frozen=True)
class Fitted:
    """A result, with the script that made it and what was understood before."""

    result: sk.Estimate
    script: Script
    checked: Checked
    warnings: tuple[str, ...]

    @property
    def copies(self) -> list[Path]:
        """The files that frames have been written to, for the exported code to read."""
        frames = [step.stamp for step in self.script.steps if isinstance(step.stamp, Frame)]
        return [frame.copy_path for frame in frames if frame.copy_path is not None]


class Analysis:
    """The user's answers, the page that they are on, and what has been checked and fitted.

    `errors` holds messages by the name of the field that mends them, or under None.
    """

    def __init__(self, data: object = None) -> None:
        self.page = TABLE
        self.sources, self.form, self.script = Sources(), Form({}), Script()
        self.desk: Desk | None = None  # once there is a table
        self.warnings: tuple[str, ...] = ()  # from reading the table
        self.checked: Checked | None = None
        self.fitted: Fitted | None = None
        self.errors: dict[str | None, str] = {}
        self._answers: dict[tuple[str, str], Any] = {}
        if isinstance(data, str | os.PathLike):
            self._answers["", "data"] = os.fspath(data)
        elif is_frame(data):
            name = notebook_name(data)
            self._answers["", "data"] = Frame(data, name if name and name.isidentifier() else None)
        elif data is not None:
            raise sk.DataError(
                "data must be a file's path, or a pandas or Polars frame or an Arrow table; got a "
                f"{type(data).__name__}."
            )
        self.look()

    @property
    def pages(self) -> list[str]:
        has_imagery = any(field.page == IMAGERY for field in self.form.fields.values())
        return [TABLE, QUESTION, COLUMNS, *[IMAGERY] * has_imagery, CHECK, RESULT]

    @property
    def is_outdated(self) -> bool:
        """Whether the answers have changed since the fit."""
        return self.fitted is not None and self.fitted.script.differs(self.script)

    def look(self) -> None:
        """Sees which files and frames there are now, and whether those in use have changed."""
        for key, answer in self._answers.items():
            if isinstance(answer, Frame):
                self._answers[key] = answer.latest()
        self.sources.look(self._answers.values())
        self._ask()

    def answer(self, name: str, value: Any) -> None:
        field = self.form.fields[name]
        if name == "data":
            # Roles are kept for another file, which is often the same one mended.
            is_fresh = isinstance(value, Example) or isinstance(field.value, Example)
            kept = {} if is_fresh else self._answers
            self._answers = {
                key: one for key, one in kept.items() if key[0] or key[1] == "question"
            }
        self._answers[field.scope, name] = value
        self._ask()

    def go(self, page: str) -> bool:
        """Turns to the page, unless an earlier one has something to mend; then to that."""
        if page == RESULT:
            self.page = RESULT if self.fitted else self.page
            return self.page == RESULT
        self.look()
        for earlier in self.pages[: self.pages.index(page) if page in self.pages else -2]:
            if faults := self._faults(earlier):
                self.errors |= faults
                self.page = earlier
                return False
        self.page = page if page in self.pages else COLUMNS
        return True

    def check(self) -> Callable[[], Checked]:
        """The work of preparing the data, which may be done in another thread."""
        desk = self.desk
        assert desk is not None

        def work() -> Checked:
            run = desk.script.run()
            return Checked(run, METHODS[desk.form["question"]].understand(desk, run.variables))

        return work

    def fit(self) -> Callable[[], Fitted]:
        """The work of fitting what was checked."""
        script, checked = self.script, self.checked
        assert checked is not None

        def work() -> Fitted:
            run = script.run(fit=True)
            return Fitted(run.variables[script.name("result")], script, checked, run.warnings)

        return work

    def fail(self, error: Exception) -> None:
        """Turns to the control that mends it."""
        name, message = blame(error, self.form)
        self.errors = {name: message}
        self.page = self.form.fields[name].page if name else self.page

    def _faults(self, page: str) -> dict[str | None, str]:
        faults: dict[str | None, str] = {}
        for name, field in self.form.fields.items():
            if field.page == page and name in self.errors:
                faults[name] = self.errors[name]
            elif field.page == page and field.required and field.is_empty:
                faults[name] = _ask_for(field)
        if None in self.errors and page == self.pages[-3]:
            faults[None] = self.errors[None]
        return faults

    def _ask(self) -> None:
        """Puts all the questions again, as far as the answers allow."""
        frames = [one.name for one in self._answers.values() if isinstance(one, Frame) and one.name]
        earlier = self.script
        self.form, self.script = Form(self._answers), Script(earlier, frames)
        self.desk, self.errors = None, {}
        try:
            self.desk = ask_table(self.form, self.script, self.sources)
            if self.desk is not None:
                self.warnings = self.script.run().warnings
                _ask_method(self.desk)
        except Exception as error:  # noqa: BLE001 - shown beside its control
            name, message = blame(error, self.form)
            self.errors[name] = message
        self.errors |= {name: one.mistake for name, one in self.form.fields.items() if one.mistake}
        self.script.forget_others()
        if earlier.differs(self.script):
            self.checked = None


def _ask_method(desk: Desk) -> None:
    form, source = desk.form, desk.form["data"]
    form.at(QUESTION)
    scores = {title: method.suits(desk.table) for title, method in METHODS.items()}
    best = max(scores, key=scores.__getitem__)
    guess = EXAMPLES[source].title if source in EXAMPLES else best if scores[best] else None
    questions = {title: method.question for title, method in METHODS.items()}
    details = {"guess": guess, "required": True, "keyword": ""}
    if title := form.ask(
        "cards", "question", "What do you want to know?", "", questions, **details
    ):
        form.scope = title
        METHODS[title].ask(desk)


def _ask_for(field: Field) -> str:
    if field.kind == "text":
        return "This is needed. Type a value."
    return "This is needed. Choose " + ("one or more." if field.kind == "several" else "one.")
