"""`sw.Workbench`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ipywidgets as widgets
import traitlets

import surrokit as sk
from surrokit_widgets.background import Runner
from surrokit_widgets.cells import NewCell
from surrokit_widgets.choose import explore
from surrokit_widgets.map.widget import Map
from surrokit_widgets.parts import close_tree
from surrokit_widgets.remote import RemoteView
from surrokit_widgets.source import use_name
from surrokit_widgets.view import View, commentary, paragraph, row
from surrokit_widgets.workbench.analysis import CHECK, RESULT, Analysis, Checked, Fitted
from surrokit_widgets.workbench.files import Upload
from surrokit_widgets.workbench.form import Field, MistakeError
from surrokit_widgets.workbench.saving import Outputs
from surrokit_widgets.workbench.script import with_imports
from surrokit_widgets.workbench.view import pages
from surrokit_widgets.workbench.view.markup import token
from surrokit_widgets.workbench.view.panel import Panel


class Workbench(View):
    """The whole path from a table to an estimate, for every method, with no code.

    Parameters
    ----------
    data : path or frame, optional
        The table to start from: a file, a pandas or Polars frame, or an Arrow table. Without it,
        you choose or upload one in the workbench.

    Attributes
    ----------
    result : Estimate or None
        The result in view, once there is one.
    code : str
        Python that reproduces `result`. If the table is a frame that the notebook has no name for,
        or that has changed since, a copy is written to the folder "uploads" for the code to read.
    running : bool
        Whether it is checking or fitting, in the background.
    error : str
        The messages that are shown beside controls.

    References
    ----------
    docs/workbench.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> workbench = sw.Workbench(sk.datasets.dynamic_panel().data)
    >>> workbench.result is None
    True
    >>> workbench.close()
    """

    running = traitlets.Bool(False)

    def __init__(self, data: object = None) -> None:
        analysis = Analysis(data)
        super().__init__(None)
        self.add_class("surrokit-workbench")
        self._analysis, self._outputs = analysis, Outputs()
        self._runner = Runner(self._lock)
        self._uploads: dict[str, Upload] = {}
        self._bar, self._page, self._new_cell = Panel(), Panel(), NewCell()
        self._body = row(self._page)
        self._mapped: Checked | None = None
        self._view: Any = None
        self._shows_code = False
        self._below = widgets.VBox()
        self._describe("", "")
        self.children = self._header, self._bar, self._new_cell, self._body, self._below
        for panel in (self._bar, self._page):
            panel.on_msg(self._receive)
        self._runner.observe(lambda _: self._draw(), "running")
        self._runner.observe(lambda _: self._draw_bar(), "step")
        self._draw()

    @property
    def code(self) -> str:
        if (fitted := self._analysis.fitted) is None:
            return ""
        lines = [fitted.script.code()]
        name: str = fitted.script.name("result")
        if self.result is not fitted.result:  # it has been refitted in its view
            with use_name(fitted.result, name):
                refit = self._view.code.splitlines()
            lines += [line for line in refit if not line.startswith("import ")]
            lines.append(f"{name} = shown")
        return with_imports("\n".join([*lines, name]))

    def cancel(self) -> None:
        """Stop the check or the fit at its next step."""
        self._runner.cancel()

    def wait(self, seconds: float | None = None) -> None:
        """Return once the check or the fit has ended.

        Parameters
        ----------
        seconds : float, optional
            The longest time to wait. By default there is no limit.
        """
        self._runner.wait(seconds)

    def close(self) -> None:
        if hasattr(self, "_runner"):
            self._runner.unobserve_all()
            self._runner.cancel()
            self._uploads.clear()
            self._show_map(None)
            self._show_view(None)
        super().close()

    def _receive(self, panel: Panel, message: Mapping[str, Any], buffers: Sequence[bytes]) -> None:
        """An error shows in the page, since a callback's traceback would reach nobody."""
        with self._lock:
            try:
                if "action" in message:
                    self._act(*message["action"].split())
                elif "upload" in message:
                    self._upload(message, buffers)
                else:
                    self._change(message)
            except Exception as error:  # noqa: BLE001
                self._analysis.fail(error)
            if not buffers:
                self._draw()
            panel.send({})

    def _act(self, action: str, target: str = "") -> None:
        analysis = self._analysis
        if action == "go":
            self.cancel()
            self._new_cell.clear()
            if analysis.go(target) and target == CHECK and analysis.checked is None:
                self._start(analysis.check(), self._on_check)
        elif action == "fit" and not self.running:
            self._act("go", CHECK)  # a file may have changed since it was checked
            if analysis.checked is not None:
                self._start(analysis.fit(), self._on_fit)
        elif action == "cancel":
            self.cancel()
        elif action == "show":
            self._shows_code = not self._shows_code
        elif action == "code":
            self._new_cell.insert(self.code)
        elif action in ("write", "replace"):
            self._outputs.write(target, self.result, replace=action == "replace")

    def _change(self, message: Mapping[str, Any]) -> None:
        """A message from a control that has gone meanwhile is dropped."""
        owner = self._outputs if self._analysis.page == RESULT else self._analysis
        if (field := owner.form.fields.get(message["field"])) is not None:
            self.cancel()
            owner.answer(field.name, _value(field, message))

    def _upload(self, message: Mapping[str, Any], buffers: Sequence[bytes]) -> None:
        """The last message of an upload names its field."""
        if message["upload"] not in self._uploads:
            self._uploads[message["upload"]] = Upload()
        if "name" in message:
            self._uploads[message["upload"]].receive(message["name"], b"".join(buffers))
            return
        try:
            path = self._uploads.pop(message["upload"]).finish(message.get("failure"))
        except OSError as error:
            raise MistakeError(message["field"], f"The upload failed: {error}") from error
        self._change({"field": message["field"], "text": path})

    def _start(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        self._runner.start(work, done, self._analysis.fail)

    def _on_check(self, checked: Checked) -> None:
        self._analysis.checked = checked

    def _on_fit(self, fitted: Fitted) -> None:
        self._analysis.fitted, self._analysis.page = fitted, RESULT
        self._outputs = Outputs()
        self.result = fitted.result
        self._show_view(None)
        self._show_view(fitted)

    def _draw(self) -> None:
        analysis = self._analysis
        self._draw_bar()
        result = None
        if analysis.page == RESULT:
            code = self.code if self._shows_code else ""
            result = pages.result_page(analysis, self._outputs, self.result, code)
        self._page.html = pages.page(analysis, self._runner.running, result)
        self._show_map(analysis.checked if analysis.page == CHECK else None)
        self._below.layout.display = None if analysis.page == RESULT else "none"
        self.error = " ".join(analysis.errors.values())
        self.running = self._runner.running

    def _draw_bar(self) -> None:
        runner = self._runner
        self._bar.html = pages.bar(self._analysis, runner.step if runner.running else None)

    def _show_map(self, checked: Checked | None) -> None:
        """Places that cannot be drawn need not stop a fit, which may not use them."""
        if checked is self._mapped:
            return
        self._mapped, old, self._body.children = checked, self._body.children[1:], (self._page,)
        for widget in old:
            _close(widget)
        if checked is None or (seen := checked.understood).places is None:
            return
        try:
            drawn = Map(seen.places, seen.imagery, colours={"sample": seen.groups}, height=340)
        except (sk.DataError, ImportError) as error:
            drawn = widgets.HTML(paragraph(f"The places cannot be drawn. {error}", "caution"))
        drawn.layout.width = "400px"
        self._body.children = self._page, drawn

    def _show_view(self, fitted: Fitted | None) -> None:
        old, self._below.children, self._view = self._view, (), None
        if old is not None:
            _close(old)
        if fitted is not None:
            self._view = _view_of(fitted)
            self._below.children = (self._view,)
            if isinstance(self._view, View):
                # Its own code would start from a result that the notebook has no name for.
                self._view._code_button.layout.display = "none"
                self._view.observe(self._on_refit, "result")

    def _on_refit(self, change: traitlets.Bunch) -> None:
        self.result, self._shows_code = change.new, False
        self._outputs.clear()
        self._draw()


def _view_of(fitted: Fitted) -> widgets.Widget:
    if isinstance(fitted.result, sk.RemoteEffect):
        return RemoteView(fitted.result, imagery=fitted.checked.understood.imagery)
    shown = explore(fitted.result)
    if isinstance(shown, View):
        return shown
    # A chart alone would hide the result's cautions.
    notes = commentary(fitted.result)
    return widgets.VBox([widgets.HTML(paragraph(fitted.result.sample)), shown, widgets.HTML(notes)])


def _close(widget: widgets.Widget) -> None:
    """A view or a map has work in the background to stop, too."""
    if isinstance(widget, View | Map):
        widget.close()
    else:
        close_tree(widget)


def _value(field: Field, message: Mapping[str, Any]) -> object:
    options = {token(value): value for value in field.options}
    if "flag" in message:
        return bool(message["flag"])
    if "text" in message:
        return message["text"].strip() or None
    if "option" in message:
        return options.get(message["option"], field.value if message["option"] else None)
    changed = [options[one] for one in message.get("add", message.get("remove")) if one in options]
    if "add" in message:
        return [*field.value, *changed]
    return [value for value in field.value if value not in changed]
