"""Teaching labs, one for each paper: simulated data with the truth drawn in."""

import base64
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import ipywidgets as widgets
import numpy as np
import traitlets

import surrokit as sk
from surrokit.charts import dynamic, experiments, style
from surrokit.charts.intervals import Options, interval_sketch
from surrokit.charts.scatter import Plane
from surrokit_widgets import lessons
from surrokit_widgets.background import BackgroundView
from surrokit_widgets.pieces import LiveChart
from surrokit_widgets.source import arguments
from surrokit_widgets.view import commentary, labelled, paragraph, row

Truth = dict[str, float]


@dataclass(frozen=True)
class Knob:
    label: str
    options: tuple[float, ...]
    start: float


def _tenths(low: int, high: int) -> tuple[float, ...]:
    return tuple(step / 10 for step in range(low, high + 1))


class Lab(BackgroundView):
    """`selection` holds the settings behind `result`, and `truth` its true values. Move the
    sliders in `controls` to change them."""

    selection: Any = traitlets.Dict()
    truth: Any = traitlets.Dict()

    _title: ClassVar[str]
    _reading: ClassVar[str]
    _lesson: ClassVar[Callable[..., tuple[Any, dict[str, float]]]]
    _knobs: ClassVar[dict[str, Knob]]
    _helpers: ClassVar[tuple[Callable[..., Any], ...]] = ()  # what the lesson calls
    _kinds: ClassVar[tuple[str, ...]]
    _needless: ClassVar[tuple[str, ...]] = ()  # notes on what is known not to hold in this world

    def __init__(self) -> None:
        super().__init__(None)
        self.controls = {
            name: widgets.SelectionSlider(
                options=[(f"{v:,g}", v) for v in knob.options],
                value=knob.start,
                layout={"width": "185px" if len(self._knobs) > 2 else "260px"},
            )
            for name, knob in self._knobs.items()
        }
        self.charts = {kind: LiveChart() for kind in self._kinds}
        self._seed, self._extra, self._verdict = 0, widgets.HTML(), widgets.HTML()
        self._again = widgets.Button(description="New sample", layout={"width": "110px"})
        sliders = [labelled(knob.label, self.controls[name]) for name, knob in self._knobs.items()]
        controls = [row(*sliders), row(self._again, self._progress)]
        self._lay_out(controls, row(*self.charts.values()), self._verdict, self._extra)
        self._describe(self._title, self._reading)
        self._again.on_click(lambda _: self._refit(resample=True))
        self._refit_on_change()
        with self._reacting():
            self._show(self._settings(), type(self)._lesson(**self._settings()))

    def _settings(self) -> dict[str, Any]:
        return {name: control.value for name, control in self.controls.items()} | {
            "seed": self._seed
        }

    def _refit(self, resample: bool = False) -> None:
        self._seed += resample
        settings = self._settings()
        self._start(partial(type(self)._lesson, **settings), partial(self._show, settings))

    def _value_in_force(self, name: str) -> Any:
        return self.selection.get(name, self._knobs[name].start)

    def _sketches(self, result: Any, truth: Truth) -> list[style.Sketch]:
        """One for each kind of chart, on axes that hold the sliders' whole range."""
        raise NotImplementedError

    def _rivals(self, result: Any) -> dict[str, sk.Estimate]:
        """The method that the lab teaches, and then the usual one."""
        raise NotImplementedError

    def _show(self, settings: dict[str, Any], lesson: tuple[sk.Estimate, Truth]) -> None:
        result, truth = lesson
        for chart, sketch in zip(self.charts.values(), self._sketches(result, truth), strict=True):
            chart.draw(sketch)
        self._verdict.value = paragraph(_verdict(self._rivals(result), truth), "answer")
        self._describe(self._title, self._reading, commentary(result, self._needless))
        self.selection, self.truth, self.result = settings, truth, result

    def _code(self) -> list[str]:
        lesson = type(self)._lesson
        head = ["from functools import lru_cache"] * bool(self._helpers) + [
            "from typing import Any",
            "",
        ]
        call = f"result, truth = {lesson.__name__}({arguments(self.selection)})"
        return [*head, *map(inspect.getsource, (*self._helpers, lesson)), call]


def _verdict(rivals: dict[str, Any], truth: Truth) -> str:
    """What the picture shows in this very sample, which no caption can promise."""
    parts, missed, taught = [], [], next(iter(rivals.values()))
    terms = taught.effects if isinstance(taught, sk.RemoteEffect) else taught.terms
    for name, fit in rivals.items():
        table = fit.tidy().loc[list(terms)]
        true = table.index.map(truth)
        covers = (table["conf_low"] <= true) & (true <= table["conf_high"])
        if np.isinf(table["conf_high"] - table["conf_low"]).all():
            parts.append(f"{name} says that the data cannot tell")
        elif len(table) > 1:
            parts.append(f"{name} covers the truth in {covers.sum()} of {len(table)} periods")
        else:
            parts.append(f"{name} {'covers' if covers.all() else 'misses'} the truth")
        missed.append(not covers.all())
    chance = " A sound 95% interval misses one time in 20: try a new sample." * missed[0]
    return f"In this sample, {', and '.join(parts)}.{chance}"


class SatelliteLab(Lab):
    """A lab on why predictions from poor images must not be taken for outcomes.

    Its sliders set the images' `quality`, which is the share of farms that no cloud hides, and the
    number of `farms` in the trial.

    Attributes
    ----------
    result : Estimate
        The fit to the sample in view.
    truth : dict
        The true value of each of its terms.
    selection : dict
        The settings that made the sample.
    controls : dict
        The sliders, by name. Setting one's `value` simulates and fits again, in the background.
    code : str
        Python that runs the whole simulation.

    References
    ----------
    docs/views.md describes the labs.
    """

    _title = "Lab: poor images shrink the usual estimate"
    _reading = (
        "Lower the quality, so that clouds hide more farms: common practice slides towards zero "
        "and stays sure of itself, while surrokit's interval widens around the truth. More farms "
        "only make the wrong answer surer."
    )
    _lesson = lessons.satellite
    _helpers = lessons.clear_farms, lessons.add_clouds
    _knobs: ClassVar = {
        "quality": Knob("Image quality", _tenths(0, 10), 0.8),
        "farms": Knob("Farms in the trial", (300, 600, 1200, 2400), 1200),
    }
    _kinds = ("effect",)

    def _rivals(self, result: Any) -> dict[str, sk.Estimate]:
        return {"surrokit": result, "common practice": result.common_practice}

    def _sketches(self, result: Any, truth: Truth) -> list[style.Sketch]:
        options = Options(truth=truth, width=560, limits=(-0.6, 0.1))
        methods = {
            "surrokit": (result, style.OURS),
            "Common practice": (result.common_practice, style.USUAL),
        }
        reading = f"Common practice takes predictions for outcomes. {options.reading}"
        texts = "The effect of paying farmers", reading, "Change in the share who burn"
        return [interval_sketch(methods, result.effects, *texts, options)]

    def _show(self, settings: dict[str, Any], lesson: tuple[sk.Estimate, Truth]) -> None:
        """With the same eight farms at every quality."""
        super()._show(settings, lesson)
        trial = lessons.clear_farms(settings["seed"])
        burned = trial.outcomes["burned"].to_numpy()
        rows = np.concatenate([np.flatnonzero(burned == kind)[:4] for kind in (1, 0)])
        seen = lessons.add_clouds(trial.rsv, rows, settings["quality"], settings["seed"])
        images, figures = sk.images.Images(seen.astype(np.uint8)), ""
        for i, kind in enumerate(burned[rows]):
            png, text = (
                base64.b64encode(images.thumbnail(i)).decode(),
                "burned" if kind else "not burned",
            )
            source = f'src="data:image/png;base64,{png}" style="border:0;width:100%"'
            figures += (
                f'<figure style="width:96px"><img alt="A farm, {text}" {source}>{text}</figure>'
            )
        reading = paragraph("Eight of the farms. Each lies in the middle of its image.")
        self._extra.value = f'{reading}<div style="display:flex;gap:6px">{figures}</div>'


class ProxyLab(Lab):
    """A lab on why a regression across experiments follows their sampling noise.

    Its sliders set the `units` in each arm, and the `correlation` between the two metrics' noise.

    Attributes
    ----------
    result : Estimate
        The fit to the sample in view.
    truth : dict
        The true value of each of its terms.
    selection : dict
        The settings that made the sample.
    controls : dict
        The sliders, by name. Setting one's `value` simulates and fits again, in the background.
    code : str
        Python that runs the whole simulation.

    References
    ----------
    docs/views.md describes the labs.
    """

    _title = "Lab: noise bends the slope between two metrics"
    _reading = (
        "Shrink the experiments: the naive slope moves from the truth towards the noise "
        "correlation, and can even change sign. The corrected intervals widen around the truth."
    )
    _lesson = lessons.proxy
    _knobs: ClassVar = {
        "units": Knob("Units per arm", (1000, 2000, 5000, 10_000, 20_000, 50_000, 200_000), 5000),
        "correlation": Knob("Noise correlation", _tenths(-9, 9), 0.8),
    }
    _kinds = ("scatter", "weights")

    def _rivals(self, result: Any) -> dict[str, sk.Estimate]:
        return {"the jackknife": result, "the naive slope": result.refit(method="naive")}

    def _sketches(self, result: Any, truth: Truth) -> list[style.Sketch]:
        window = (-0.2, 0.2), (-0.15, 0.15)
        return [
            Plane.of(result, None, whiten=False).sketch(Options(width=340, height=220), window),
            experiments.weights(result, Options(truth=truth, width=300, limits=(-1, 0.5))),
        ]


class BridgeLab(Lab):
    """A lab on why a surrogate that predicts the outcome can mislead about effects on it.

    Its sliders set the `confounding`, which is how much a user's keenness raises the outcome, and
    the `units` in each arm.

    Attributes
    ----------
    result : Estimate
        The fit to the sample in view.
    truth : dict
        The true value of each of its terms.
    selection : dict
        The settings that made the sample.
    controls : dict
        The sliders, by name. Setting one's `value` simulates and fits again, in the background.
    code : str
        Python that runs the whole simulation.

    References
    ----------
    docs/views.md describes the labs.
    """

    _title = "Lab: the surrogate paradox"
    _reading = (
        "Clicks harm the outcome, but keen users both click and stay. Raise that confounding above "
        "1, and a regression across users (OLS) says that clicks help. A regression across the "
        "arms' means (2SLS) is then biased too, though less so in larger arms. JIVE and LIML "
        "remove that bias, and their intervals widen around the truth."
    )
    _lesson = lessons.bridge
    _knobs: ClassVar = {
        "confounding": Knob("Confounding", (0, 0.5, 1, 1.5, 2, 3, 4), 2),
        "units": Knob("Units per arm", (50, 100, 200, 400), 200),
    }
    _kinds = ("weights",)

    def _rivals(self, result: Any) -> dict[str, sk.Estimate]:
        return {"JIVE": result, "OLS": result.refit(method="ols")}

    def _sketches(self, result: Any, truth: Truth) -> list[style.Sketch]:
        return [experiments.weights(result, Options(truth=truth, width=600, limits=(-1.5, 1.6)))]


class DynamicLab(Lab):
    """A lab on why a static regression fails when treatments follow from earlier ones.

    Its sliders set the treatment's `autocorrelation`, the `confounding` by the units' state, and
    the number of `units`.

    Attributes
    ----------
    result : Estimate
        The fit to the sample in view.
    truth : dict
        The true value of each of its terms.
    selection : dict
        The settings that made the sample.
    controls : dict
        The sliders, by name. Setting one's `value` simulates and fits again, in the background.
    code : str
        Python that runs the whole simulation.

    References
    ----------
    docs/views.md describes the labs.
    """

    _title = "Lab: treatments that lead to more treatments"
    _reading = (
        "Raise the autocorrelation: the static regression gives an early treatment the credit for "
        "later ones, and its curve rises. More confounding lowers that curve on average. Neither "
        "biases the dynamic estimate."
    )
    _lesson = lessons.dynamic
    _knobs: ClassVar = {
        "autocorrelation": Knob("Autocorrelation", _tenths(0, 9), 0.6),
        "confounding": Knob("Confounding", _tenths(0, 10), 0.2),
        "units": Knob("Units", (250, 500, 1000, 2000, 4000), 2000),
    }
    _kinds = ("effects",)
    _needless = ("unseen-past",)

    def _rivals(self, result: Any) -> dict[str, sk.Estimate]:
        return {"the dynamic estimate": result, "the static one": result.static()}

    def _sketches(self, result: Any, truth: Truth) -> list[style.Sketch]:
        return [dynamic.effects(result, Options(truth=truth, width=600, limits=(-0.5, 2.3)))]


class SurrogateLab(Lab):
    """A lab on why a surrogate index must be adjusted for the history's later treatments.

    Its sliders set the `autocorrelation` of the history's treatments, and the number of `units` in
    the experiment.

    Attributes
    ----------
    result : Estimate
        The fit to the sample in view.
    truth : dict
        The true value of each of its terms.
    selection : dict
        The settings that made the sample.
    controls : dict
        The sliders, by name. Setting one's `value` simulates and fits again, in the background.
    code : str
        Python that runs the whole simulation.

    References
    ----------
    docs/views.md describes the labs.
    """

    _title = "Lab: a surrogate index that counts later treatments"
    _reading = (
        "In the history, good surrogates came with more treatment later, and the unadjusted index "
        "credits the new treatment with it. Raise the autocorrelation: it overshoots further, "
        "while the adjusted index stays put."
    )
    _lesson = lessons.surrogate
    _knobs: ClassVar = {
        "autocorrelation": Knob("Autocorrelation", _tenths(0, 8), 0.5),
        "units": Knob("Units in the experiment", (250, 500, 1000, 2000, 4000), 2000),
    }
    _kinds = ("horizon", "effect")

    def _rivals(self, result: Any) -> dict[str, sk.Estimate]:
        return {"the adjusted index": result, "the unadjusted one": result.unadjusted}

    def _sketches(self, result: Any, truth: Truth) -> list[style.Sketch]:
        return [
            dynamic.horizon(result, Options(truth=truth, width=370, limits=(0, 10))),
            dynamic.long_term(result, Options(truth=truth, width=300, limits=(0, 10))),
        ]
