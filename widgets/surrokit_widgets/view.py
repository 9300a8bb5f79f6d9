"""What all views share: the frame around the charts, and closing down."""

import threading
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import ipywidgets as widgets
import traitlets

import surrokit as sk
from surrokit.charts.words import caution_label, cautions_of
from surrokit_widgets import release
from surrokit_widgets.outputs import Lasting
from surrokit_widgets.parts import close_all, close_tree as close_tree, parts
from surrokit_widgets.source import with_imports

_CSS = """<style>
.surrokit-view { max-width: 1100px }
.surrokit-view .widget-html-content { line-height: 1.4; overflow-wrap: anywhere }
.surrokit-view h3 { margin: 4px 0 2px; font-size: 1.3em }
.surrokit-view h4 { margin: 12px 0 2px; font-size: 1.1em }
.surrokit-view p { margin: 2px 0 6px }
.surrokit-view .quiet { color: var(--jp-ui-font-color1, #555); opacity: .85 }
.surrokit-view .caution, .surrokit-view .failure { padding: 4px 10px;
  border-left: 4px solid #e69f00; background: rgba(230, 159, 0, .12) }
.surrokit-view .failure { border-color: #d55e00; background: rgba(213, 94, 0, .14) }
.surrokit-view .answer { font-size: 1.08em }
.surrokit-view .roomy { padding: 4px 0 }
.surrokit-view p.label { margin: 0 4px 0 0; white-space: nowrap; line-height: 28px }
.surrokit-view pre { padding: 8px; white-space: pre-wrap; max-height: 20em; overflow: auto;
  background: rgba(128, 128, 128, .12) }
.surrokit-view table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.surrokit-view th, .surrokit-view td { padding: 2px 14px 2px 0; text-align: left;
  border-bottom: 1px solid rgba(128, 128, 128, .35) }
.surrokit-view .numbers :is(th, td):not(:first-child) { text-align: right }
.surrokit-view .numbers :is(th, td) { overflow-wrap: normal; vertical-align: bottom }
.surrokit-view .marked { font-weight: bold }
.surrokit-view .widget-tab-contents { padding: 6px 8px !important }
.surrokit-view figure { margin: 0; font-size: 11px; line-height: 1.25 }
.surrokit-view img { width: 100%; display: block; border-bottom: 4px solid }
</style>"""


def paragraph(text: str, style: str = "quiet") -> str:
    """`text` stays text: neither markup nor a formula."""
    return f'<p class="{style} tex2jax_ignore mathjax_ignore">{escape(text)}</p>'


def commentary(result: sk.Estimate, skip: Container[str | None] = ()) -> str:
    """What a result's intervals allow for, its warnings, and then its routine notes. `skip` has
    the codes to leave out."""
    shown = [one for one in cautions_of(result) if one.code not in skip]
    return "".join(map(paragraph, result.allowances.values())) + "".join(
        paragraph(f"{caution_label(one)} {one}", "caution" if one.warns else "quiet")
        for one in shown
    )


def heading(text: str, reading: str = "", level: int = 4) -> str:
    tag = f'<h{level} class="tex2jax_ignore mathjax_ignore">{escape(text)}</h{level}>'
    return tag + (paragraph(reading) if reading else "")


def label(text: str) -> widgets.HTML:
    return widgets.HTML(paragraph(text, "label"))


def row(*children: widgets.Widget) -> widgets.Box:
    """Side by side, or one under another where the page is narrow."""
    return widgets.Box(
        children,
        layout={"flex_flow": "row wrap", "align_items": "flex-start", "grid_gap": "4px 14px"},
    )


def labelled(text: str, control: widgets.Widget, after: bool = False) -> widgets.HBox:
    """A control's own description would read a user's "$" as a formula."""
    parts = [label(text), control]
    return widgets.HBox(parts[::-1] if after else parts, layout={"align_items": "center"})


class View(Lasting, widgets.VBox):
    """A view of a result.

    `result` is the current one, which a refit replaces. `error` holds the message of a refit that
    failed. `code` is Python that reproduces what is shown, from the first result, under the
    notebook's name for it.
    """

    result: Any = traitlets.Any()
    error = traitlets.Unicode()

    def __init__(self, result: sk.Estimate | None, *kinds: type) -> None:
        if kinds and not isinstance(result, kinds):
            expected = " or ".join(kind.__name__ for kind in kinds)
            raise sk.DataError(
                f"{type(self).__name__} shows a {expected}; got a {type(result).__name__}."
            )
        super().__init__()
        if release.running_cell():
            release.hold(self)
        self.add_class("surrokit-view")
        self._first: Any = result
        self.result = result
        self._header, self._failure, self._notes, self._source = (widgets.HTML() for _ in range(4))
        self._code_button = widgets.ToggleButton(description="Show the code")
        self._busy, self._lock = False, threading.RLock()
        self.observe(self._show_error, "error")
        self._code_button.observe(lambda _: self._show_code(), "value")

    @property
    def code(self) -> str:
        return with_imports(self._code())

    def _code(self) -> list[str]:
        raise NotImplementedError

    def _lay_out(self, controls: Sequence[widgets.Widget], *children: widgets.Widget) -> None:
        """Messages come below the controls, which so stay put under the pointer."""
        footer = self._notes, self._code_button, self._source
        self.children = (self._header, *controls, self._failure, *children, *footer)

    def _describe(self, title: str, reading: str, below: str = "") -> None:
        """Set the heading, and the HTML that stands `below` the charts."""
        self._header.value = _CSS + (title and heading(title, reading, level=3))
        self._notes.value = below

    def _on(self, source: traitlets.HasTraits, name: str, react: Callable[[], None]) -> None:
        """Changes that the view makes itself, while it reacts, cause no further reaction."""

        def guarded(_: traitlets.Bunch) -> None:
            with self._lock:
                if not self._busy:
                    with self._reacting():
                        react()

        source.observe(guarded, name)

    @contextmanager
    def _reacting(self) -> Iterator[None]:
        """An error shows in the view, since a callback's traceback would reach nobody.
        Nor would a progress bar."""
        with self._lock, sk.monitor(progress=lambda *_: None, warning=lambda _: None):
            was_busy, self._busy = self._busy, True
            try:
                self.error = ""
                yield
            except Exception as error:  # noqa: BLE001
                is_plain = isinstance(error, ValueError | ImportError)
                self.error = str(error) if is_plain else repr(error)
            finally:
                self._busy = was_busy
                self._show_code()

    def _show_error(self, _: traitlets.Bunch) -> None:
        text = f"{self.error} The view still shows the last result that could be fitted."
        self._failure.value = paragraph(text, "failure") if self.error else ""

    def _show_code(self) -> None:
        shown = self._code_button.value
        self._source.value = (
            f'<pre class="tex2jax_ignore mathjax_ignore">{escape(self.code)}</pre>' if shown else ""
        )

    def close(self) -> None:
        """Closes the widgets inside too, and drops every observer."""
        if getattr(self, "comm", None) is not None:
            inside = parts(self)[1:]
            self.unobserve_all()
            super().close()
            close_all(inside)
