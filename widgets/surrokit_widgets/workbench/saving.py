"""Saving a result and writing its report."""

import os
from pathlib import Path

import surrokit as sk
from surrokit_widgets.workbench import files
from surrokit_widgets.workbench.blame import describe
from surrokit_widgets.workbench.form import Form

SAVE, REPORT = "save", "report"
_NAMES = {SAVE: "result.surrokit", REPORT: "report.html"}


class Outputs:
    """The files' names, and what became of the last try to write one.

    `message` is under the field `about`. `taken` is a file that was not replaced, since nobody had
    said that it might be.
    """

    def __init__(self) -> None:
        self._answers: dict[tuple[str, str], object] = {}
        self._defaults = {kind: files.free(Path(name)).name for kind, name in _NAMES.items()}
        self.clear()

    def clear(self) -> None:
        self.about, self.message, self.failed = "", "", False
        self.taken: Path | None = None

    @property
    def form(self) -> Form:
        form = Form(self._answers)
        for kind, label in ((SAVE, "File for the result"), (REPORT, "File for the report")):
            form.ask("text", kind, label, default=self._defaults[kind], keyword="")
        form.flag("units", "With data on single units", "", keyword="")
        return form

    def answer(self, name: str, value: object) -> None:
        self._answers["", name] = value
        self.clear()

    def write(self, kind: str, result: sk.Estimate, replace: bool = False) -> None:
        """`replace` holds only for the file that was just found to be `taken`."""
        form, allowed, cautions = self.form, self.taken if replace else None, list[str]()
        self.clear()
        self.about, self.failed = kind, True
        name, suffix = form[kind] or self._defaults[kind], Path(_NAMES[kind]).suffix
        try:
            path = Path(os.path.abspath(os.path.expanduser(name.removesuffix(suffix) + suffix)))
            if os.path.lexists(path) and path != allowed:
                self.taken, self.message = path, f"{path} exists. Type another name, or replace it."
                return
            with sk.monitor(warning=cautions.append):
                if kind == SAVE:
                    sk.save(result, path, units=form["units"])
                else:
                    sk.report(result, path, units=form["units"])
        except (ValueError, OSError) as error:
            self.message = describe(error)
            return
        what = "Saved the result as" if kind == SAVE else "Wrote the report to"
        self.failed, self.message = False, " ".join([f"{what} {path}", *cautions])
