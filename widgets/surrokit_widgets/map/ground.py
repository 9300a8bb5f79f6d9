"""The imagery under the plots. It is read in the background, for the ground that is in view."""

import threading
from functools import partial

import ipyleaflet
import ipywidgets as widgets

from surrokit.images.display import Backdrop, Frame, Picture
from surrokit_widgets.background import Runner
from surrokit_widgets.map.layer import PlotLayer

_SPARE = 1.5  # a picture is this much wider than the view, so that a short drag needs no other
_BLURRED = 1.3  # a picture that is enlarged by more is made again
_BLANK = "data:image/gif;base64,R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw=="


class Ground:
    """`look` and `date` are the controls, and the layer's caption says what is shown."""

    def __init__(
        self, backdrop: Backdrop, frame: Frame, layer: PlotLayer, lock: "threading.RLock"
    ) -> None:
        self.backdrop, self._view, self._layer = backdrop, frame, layer
        self._shown: tuple[str, str] | None = None  # the look and the date
        self.overlay = ipyleaflet.ImageOverlay(url=_BLANK, bounds=frame.corners(), name="Imagery")
        dates = [("Median of dates", ""), *((date, date) for date in backdrop.dates)]
        self.look = widgets.Dropdown(options=[*backdrop.looks], layout={"width": "104px"})
        self.date = widgets.Dropdown(options=dates, layout={"width": "130px"})
        self.look.tooltip, self.date.tooltip = "Bands", "Date"
        self.runner = Runner(lock)
        self._asked: Frame | None = None
        for control in (self.look, self.date):
            control.observe(lambda _: self._read(), "index")
        layer.observe(lambda change: self._follow(Frame(*change.new)), "view")
        self._read()

    @property
    def controls(self) -> list[widgets.Dropdown]:
        """Those that offer a choice."""
        choices = {self.look: self.backdrop.looks, self.date: self.backdrop.dates}
        return [control for control, options in choices.items() if len(options) > 1]

    def _follow(self, view: Frame) -> None:
        self._view, asked = view, self._asked
        if asked is None or not asked.holds(view) or asked.pixel > _BLURRED * view.pixel:
            self._read()

    def _read(self) -> None:
        self._asked = frame = self._view.enlarge(_SPARE)
        choice = self.look.value, self.date.value
        if self._shown != choice:
            self._layer.caption = "Reading the imagery…"

        def read() -> tuple[Picture, str]:
            picture = self.backdrop.picture(frame, *choice)
            return picture, picture.address()

        self.runner.start(read, partial(self._show, choice), self._fail)

    def _show(self, choice: tuple[str, str], read: tuple[Picture, str]) -> None:
        self._shown, (picture, address) = choice, read
        with self.overlay.hold_sync():
            self.overlay.url, self.overlay.bounds = address, picture.frame.corners()
        self._layer.caption = picture.caption

    def _fail(self, error: Exception) -> None:
        self._shown, self._asked, self.overlay.url = None, None, _BLANK
        self._layer.caption = f"The imagery could not be read: {error}"
