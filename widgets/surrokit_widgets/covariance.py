"""The view of many experiments: their scatter, their covariance, and the weights that follow."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import Any

import ipywidgets as widgets
import numpy as np
import pandas as pd
import traitlets

import surrokit as sk
from surrokit.charts import experiments as charts, style
from surrokit.charts.intervals import Options, estimate_sketch
from surrokit.charts.scatter import HasCovariance, Plane, Window, covariance_of
from surrokit_widgets.brushes import Brushed, labels_of
from surrokit_widgets.new_test import NewTest
from surrokit_widgets.pieces import LiveChart, open_tab, scroll_box, tabs, tick_box
from surrokit_widgets.source import arguments, literal, name_of
from surrokit_widgets.view import View, commentary, label, labelled, paragraph, row

_SETTINGS = ("selection", "surrogates", "noise_correlation", "pair", "whiten")
_SCATTER = Options(width=340, height=240)
_STRONGEST = 0.99
_UNKNOWN = (
    "They depend on how the metrics' sampling errors are correlated, which these data do not say. "
    "Move the slider to assume a correlation. The Noise tab shows how much your choice matters."
)
_WEIGHTS, _MATRIX, _NOISE, _NEW = "Weights", "Correlations", "Noise", "A new test"


class CovarianceView(View):
    """Many experiments' effects as a scatter, beside the weights or covariances that they imply.

    Setting any of the first five attributes fits again at once.

    Parameters
    ----------
    result : EffectCovariance, ProxyMetric or Bridge
        The fit to show.

    Attributes
    ----------
    selection : list
        The labels of the experiments that are left out.
    pair : tuple of str
        The two metrics of the scatter, across and then up.
    whiten : bool
        Whether the scatter is rescaled so that the average noise is the same in every direction.
    surrogates : list of str
        The surrogates in use.
    noise_correlation : float, dict or None
        The correlation that is assumed between the metrics' sampling errors. None keeps the fit's.
    result : EffectCovariance, ProxyMetric or Bridge
        The fit in view.
    fit : ProxyMetric, Bridge or None
        The weights in view. `new_test.effect` is what they predict for the test that was typed in.
    code : str
        Python that reproduces what is shown.
    error : str
        The message of the last change, if it failed. Otherwise it is empty.

    References
    ----------
    docs/views.md describes the view.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> tests = sk.datasets.ab_tests().experiments
    >>> view = sw.CovarianceView(sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"]))
    >>> view.surrogates = ["s1"]
    >>> view.result.terms
    ('s1',)
    >>> view.close()
    """

    selection: Any = traitlets.List()
    pair: Any = traitlets.Tuple()
    whiten = traitlets.Bool(False)
    surrogates: Any = traitlets.List()
    noise_correlation: Any = traitlets.Any()
    fit: Any = traitlets.Any()

    # The experiments that `sw.explore` was given, if it made the result itself.
    _given: sk.Experiments | None = None

    def __init__(self, result: sk.EffectCovariance | sk.ProxyMetric | sk.Bridge) -> None:
        super().__init__(result, sk.EffectCovariance, sk.ProxyMetric, sk.Bridge)
        covariance = covariance_of(result)
        self._tests = covariance.experiments
        self._outcome, *self._as_fitted = covariance.noise_share.index
        known = () if self._tests is None else self._tests.metrics
        candidates = list(dict.fromkeys([*self._as_fitted, *known]))
        candidates = [name for name in candidates if name != self._outcome]
        self.surrogates = list(self._as_fitted)
        self.pair = (*self.surrogates[:1], self._outcome)
        self._boxes = {name: tick_box() for name in candidates}
        self.controls: dict[str, Any] = {
            "pair": widgets.Dropdown(layout={"width": "170px"}),
            "whiten": tick_box(),
            "noise_correlation": widgets.FloatSlider(
                0, min=-_STRONGEST, max=_STRONGEST, step=0.01, layout={"width": "230px"}
            ),
            "reset": widgets.Button(description="Start again", layout={"width": "100px"}),
        }
        self.charts = {name: LiveChart() for name in ("matrix", "scatter", "weights", "noise")}
        self.new_test = NewTest(candidates, sized=self._tests is None or self._tests.has_counts)
        self._status, self._no_weights = widgets.HTML(), widgets.HTML()
        self._good: dict[str, Any] = {}
        self._plane: Plane | None = None
        self._brushed: tuple[Brushed, dict[str, Any]] | None = None
        # Each is kept, with what it was worked out for, until that changes.
        self._kept: dict[str, tuple[object, Any]] = {}
        self._resting = np.nan
        self._arrange()
        self._listen()
        with self._reacting():
            self._refit()

    def _arrange(self) -> None:
        pages = {_WEIGHTS: scroll_box(self._no_weights, self.charts["weights"], height="345px")}
        pages[_MATRIX] = scroll_box(self.charts["matrix"], height="345px")
        self._slider = labelled("", self.controls["noise_correlation"])
        if self._tests is not None and self._boxes:
            pages[_NOISE] = scroll_box(self.charts["noise"], height="345px")
        else:
            self._slider.layout.display = "none"
        pages |= {_NEW: self.new_test} if self._boxes else {}
        self._tabs = tabs(pages, flex="1 1 440px", min_width="0")
        self._pairs = labelled("Scatter of", self.controls["pair"])
        whiten = labelled("Whiten", self.controls["whiten"], after=True)
        boxes = [labelled(str(name), box, after=True) for name, box in self._boxes.items()]
        # A proxy's only surrogate cannot be left out.
        choice = [label("Surrogates:"), *boxes] if len(boxes) > 1 else []
        lines = [choice, [self._pairs, whiten, self._slider]][not choice :]
        lines[0].append(self.controls["reset"])
        controls = [row(*line) for line in lines]
        scatter = widgets.VBox([self.charts["scatter"], self._status], layout={"width": "420px"})
        if not self._boxes:
            controls, scatter.layout.display = [], "none"
        self._lay_out(controls, row(scatter, self._tabs))

    def _listen(self) -> None:
        for name in _SETTINGS:
            self._on(self, name, self._refit)
        for box in self._boxes.values():
            self._on(box, "value", self._tick)
        whiten, pair = self.controls["whiten"], self.controls["pair"]
        self._on(whiten, "value", lambda: self._set(whiten=whiten.value))
        self._on(pair, "value", lambda: self._set(pair=pair.value))
        self._on(self.controls["noise_correlation"], "value", self._slide)
        self._on(self.charts["matrix"], "selection", self._click)
        self._on(self.charts["scatter"], "selection", self._brush)
        self._on(self._tabs, "selected_index", self._draw_page)
        for control in (*self.new_test.inputs.values(), self.new_test.units):
            self._on(control, "value", self._answer)
        self.controls["reset"].on_click(lambda _: self._reset())

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            setattr(self, name, value)
        self._refit()

    def _tick(self) -> None:
        self._set(surrogates=[name for name, box in self._boxes.items() if box.value])

    def _reset(self) -> None:
        with self._reacting():
            self.charts["scatter"].selection, self._kept = {}, {}
            self._set(selection=[], noise_correlation=None, surrogates=list(self._as_fitted))

    def _slide(self) -> None:
        value = round(self.controls["noise_correlation"].value, 4)
        if abs(value - self._resting) > 1e-6:  # the browser echoes where the slider was put
            self._resting = value
            self._set(noise_correlation=self._noise_at(value))

    @property
    def _slides_one_pair(self) -> bool:
        """Where the noise was measured, the slider moves the pair in view; else the rest."""
        return self._tests is not None and self._tests.has_covariances

    def _noise_at(self, value: float) -> Any:
        """The noise correlation with the slider at this value."""
        if not self._slides_one_pair:
            return value
        earlier = self.noise_correlation
        if not isinstance(earlier, dict | None):
            names = list(covariance_of(self.result).noise_share.index)
            earlier = {
                (a, b): earlier if np.ndim(earlier) == 0 else self._noise_of((a, b))
                for a, b in combinations(names, 2)
            }
        return {p: v for p, v in (earlier or {}).items() if {*p} != {*self.pair}} | {
            self.pair: value
        }

    def _noise_of(self, pair: tuple[str, str]) -> float:
        noise = covariance_of(self._kept["everyone"][1]).noise.loc[[*pair], [*pair]].to_numpy()
        with np.errstate(all="ignore"):
            return round(float(np.nan_to_num(noise[0, 1] / np.sqrt(noise.diagonal().prod()))), 2)

    def _click(self) -> None:
        cell = self.charts["matrix"].selection.get("cell")
        names = covariance_of(self.result).noise_share.index
        self.charts["matrix"].selection = {}  # so that the same cell can be clicked again
        if cell and cell["i"] != cell["j"]:
            self._set(pair=(names[cell["j"][0]], names[cell["i"][0]]))

    def _brush(self) -> None:
        ranges = self.charts["scatter"].selection.get("brush")
        if not ranges or self._plane is None:
            return self._set(selection=[])
        brushed = Brushed(self._plane, ranges)
        drawn_for = {name: value for name, value in self._changes().items() if name == "surrogates"}
        self._set(selection=brushed.labels)
        self._brushed = brushed, drawn_for

    def _changes(self) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        if self.noise_correlation is not None:
            changes = {"noise_correlation": self.noise_correlation, "noise": None}
        first = self._first
        if not isinstance(first, sk.EffectCovariance) and self.surrogates != self._as_fitted:
            changes["surrogates"] = self.surrogates
        if isinstance(first, sk.Bridge) and first.curved and (changes or self.selection):
            changes["model"] = "linear"
        return changes

    def _once(self, name: str, key: object, work: Callable[[], object]) -> Any:
        key = repr(key)
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, work()
        return self._kept[name][1]

    def _refit(self) -> None:
        try:
            self._compute()
            self._good = {name: getattr(self, name) for name in _SETTINGS}
        except ValueError:
            for name, value in self._good.items():
                setattr(self, name, value)
            raise
        finally:
            for name, box in self._boxes.items():
                box.value = name in self.surrogates
            self.controls["whiten"].value = self.whiten

    def _roles(self) -> dict[str, Any]:
        """Of the proxy metric that goes with a covariance."""
        method = "reml" if self._first.method == "reml" else "jackknife"
        return {"outcome": self._outcome, "surrogates": self.surrogates, "method": method}

    def _weights_of(self, result: HasCovariance) -> Any:
        if isinstance(result, sk.EffectCovariance) and result.experiments is not None:
            return sk.proxy_metric(result.experiments, **self._roles())
        return result

    def _fit_at(self, noise_correlation: float) -> Any:
        """The weights that the slider would give."""
        changes = {"noise_correlation": self._noise_at(noise_correlation), "noise": None}
        refitted = self._first.refit(leave_out=self.selection, **self._changes() | changes)
        return self._weights_of(refitted)

    def _compute(self) -> None:
        first, changes = self._first, self._changes()
        everyone = self._once(
            "everyone", changes, lambda: first.refit(**changes) if changes else first
        )
        result = first.refit(leave_out=self.selection, **changes) if self.selection else everyone
        try:
            fit, reason = self._weights_of(result), ""
        except sk.DataError as error:
            is_known = covariance_of(result).complete
            fit, reason = None, f"There are no weights yet. {error if is_known else _UNKNOWN}"
        metrics = list(covariance_of(result).noise_share.index)
        if not {*self.pair} <= {*metrics}:
            self.pair = metrics[1], metrics[0]
        if len(metrics) > 1:
            plane = partial(Plane.of, everyone, self.pair, self.whiten)
            self._plane = self._once("plane", (changes, self.pair, self.whiten), plane)

        self.result, self.fit = result, fit
        self._describe(result.title, result.sample, commentary(fit or result))
        self._no_weights.value = paragraph(reason, "") if reason and self._plane else ""
        self._draw_page()
        if self._plane is not None:
            self._draw_scatter(self._plane)
            self._show_controls(self._plane, metrics)
        self._answer()

    def _draw_page(self) -> None:
        """Only the open tab is drawn."""
        page, covariance = open_tab(self._tabs), covariance_of(self.result)
        if page == _MATRIX:
            self.charts["matrix"].draw(charts.heat_maps(covariance, 280, self.pair))
        elif page == _NOISE:
            self.charts["noise"].draw(self._noise_sketch())
        elif page == _WEIGHTS and self.fit is not None and covariance.complete:
            limits = self._once("limits", self.surrogates, self._weight_limits)
            longest = max(len(str(name)) for name in self.surrogates)
            options = Options(width=max(min(350 - 6 * longest, 290), 200), limits=limits)
            draw = estimate_sketch if isinstance(self.fit, sk.EffectCovariance) else charts.weights
            self.charts["weights"].draw(draw(self.fit, options))
        elif page == _WEIGHTS:
            shown = self.fit or (None if self._plane else self.result)
            self.charts["weights"].draw(shown and estimate_sketch(shown, Options(width=290)))

    def _weight_limits(self) -> style.Range:
        """With room for where the slider can take the weights, unless that is out of all scale."""
        table = self.fit.tidy()
        near = [table[["estimate", "conf_low", "conf_high"]]]
        if not isinstance(self.fit, sk.EffectCovariance):
            near.append(self.fit.compare()["estimate"].drop(["limlk", "liml"], errors="ignore"))
        low, high = style.reach(*near)
        for end in (-0.9, 0.9) if self._tests is not None else ():
            with suppress(sk.DataError):
                near.append(self._fit_at(end).weights.clip(2 * low - high, 2 * high - low))
        return style.reach(*near, margin=0.15)

    def _moved_pairs(self) -> str:
        if self._slides_one_pair:
            return f"{self.pair[0]} and {self.pair[1]}"
        return charts.noise_pairs(self._first)

    def _noise_sketch(self) -> style.Sketch:
        key = self._noise_at(0), self.selection, self.surrogates
        curve: pd.DataFrame = self._once("curve", key, lambda: charts.noise_curve(self._fit_at))
        method = "jackknife" if self.fit is None else self.fit.method
        at = self.controls["noise_correlation"].value
        return charts.noise_sketch(curve, method, self._moved_pairs(), Options(width=340), at)

    def _draw_scatter(self, plane: Plane) -> None:
        """The axes stay put, unless whitening anew takes points beyond them."""
        key, size = (plane.pair, plane.whiten), (_SCATTER.width, _SCATTER.height or 0)
        window: Window = self._once("window", key, lambda: plane.window(*size))
        if not plane.fits(window):
            del self._kept["window"]
            window = self._once("window", key, lambda: plane.window(*size, margin=0.25))
        out = labels_of(plane).isin(self.selection)
        self.charts["scatter"].draw(plane.sketch(_SCATTER, window, covariance_of(self.result), out))
        text = "Drag over experiments to leave them out."
        if self.selection:
            text = f"{len(self.selection):,} left out by hand. Click an empty spot to undo."
        self._status.value = paragraph(text)

    def _show_controls(self, plane: Plane, metrics: list[str]) -> None:
        pairs = [(b, a) if (a, b) != self.pair else (a, b) for a, b in combinations(metrics, 2)]
        self.controls["pair"].options = [(f"{a} and {b}", (a, b)) for a, b in pairs]
        self.controls["pair"].value = self.pair
        self._pairs.layout.display = None if len(pairs) > 1 else "none"
        text = f"Noise correlation of {self._moved_pairs()}"
        self._slider.children[0].value = paragraph(text, "label")
        if isinstance(self.noise_correlation, float | int):
            self._rest_slider(self.noise_correlation)
        else:
            self._rest_slider(self._noise_of(self.pair) if plane.covariance.complete else 0)

    def _rest_slider(self, value: float) -> None:
        self._resting = float(np.clip(round(value, 2), -_STRONGEST, _STRONGEST))
        self.controls["noise_correlation"].value = self._resting

    def _answer(self) -> None:
        if isinstance(self.fit, sk.Bridge) and self.fit.curved:
            self.new_test.update(None, "A curved bridge needs a new test's rows. Use its effect().")
        else:
            fit = None if isinstance(self.fit, sk.EffectCovariance) else self.fit
            self.new_test.update(fit, "There are no weights yet.")

    def _code(self) -> list[str]:
        lines: list[str] = []
        given = [arguments(changes)] if (changes := self._changes()) else []
        if self._given is None:
            first = name_of(self._first)
        else:
            first = f"sk.effect_covariance({name_of(self._given, 'experiments')})"
        if self.selection:
            left_out = literal(self.selection)
            if self._brushed and self._brushed[0].labels == self.selection:
                brushed, drawn_for = self._brushed
                if drawn_for and "model" in changes:
                    drawn_for = drawn_for | {"model": "linear"}
                drawn = f"{first}.refit({arguments(drawn_for)})" if drawn_for else first
                inner = "" if isinstance(self._first, sk.EffectCovariance) else ".covariance"
                lines, left_out = brushed.code(drawn + inner)
            given.insert(0, f"leave_out={left_out}")
        lines.append(f"shown = {first}.refit({', '.join(given)})" if given else f"shown = {first}")
        fit = "shown"
        if self.fit is not None and self.fit is not self.result:
            lines.append(f"proxy = sk.proxy_metric(shown.experiments, {arguments(self._roles())})")
            fit = "proxy"
        if len(self.pair) == 2:
            kind = "whitened" if self.whiten else "scatter"
            lines.append(f"chart = sk.plot(shown, {kind!r}, pair={literal(self.pair)})")
        return lines + self.new_test.code(fit)
