"""The representation H: learned out of fold, built from given predictions, or given outright."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from surrokit.core.checks import check_folds
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import cross_fit
from surrokit.core.learning.folds import Folds, Splitter
from surrokit.core.learning.learners import (
    Learner,
    Learners,
    Neural,
    Target,
    check_learner,
    is_linear,
)
from surrokit.core.matrices import independent_columns, standardize
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing, tally, whole_number
from surrokit.core.runtime.progress import run_all
from surrokit.core.types import Floats, Ints, Transformer
from surrokit.remote import equations as paper
from surrokit.remote.gaps import even_image_gaps, fill_gaps
from surrokit.remote.outcome import Outcome
from surrokit.remote.signals import Rsv, Signal, Values, columns_or_values, embed, read_signal
from surrokit.remote.study import Study

PREDICTIONS = ("outcome", "treatment", "experimental", "observational")


@dataclass(frozen=True)
class Source:
    """One period's signal, as the user gave it."""

    rsv: Rsv | None
    predictions: Mapping[str, Values] | None
    representation: Values | None

    @property
    def learns(self) -> bool:
        return self.predictions is None and self.representation is None


@dataclass(frozen=True)
class Settings:
    """Each period's source, and how to learn from it. A refit may change all but the sources."""

    sources: list[Source]
    embedder: Transformer | None
    learner: Learners
    folds: int | str
    repeats: int | None
    seed: int

    def __post_init__(self) -> None:
        check_learner(self.learner, PREDICTIONS)
        whole_number("seed", self.seed, 0)
        for source in self.sources:
            if source.predictions is not None and source.representation is not None:
                raise DataError("Give predictions or representation, not both.")
            if source.learns and source.rsv is None:
                raise DataError(
                    "rsv is missing. It is the remotely sensed variable: give the images or their "
                    "features, or else your own predictions or representation."
                )
            if source.learns != self.learns:
                raise DataError(
                    "Give your own predictions or representation for both periods, or neither."
                )
        repeats = 1 if self.repeats is None else whole_number("repeats", self.repeats, 1)
        if repeats > 1 and (isinstance(self.folds, str) or not self.learns):
            raise DataError(
                "repeats draws new folds and learns the predictions again, so it must be 1 with a "
                "folds column, or with your own predictions or representation."
            )

    @property
    def learns(self) -> bool:
        return self.sources[0].learns

    @property
    def learners(self) -> dict[str, Learner]:
        return check_learner(self.learner, PREDICTIONS)

    @property
    def trunks(self) -> dict[str, Any]:
        """The trunk of each learner that reads pixels."""
        networks = {name: one for name, one in self.learners.items() if isinstance(one, Neural)}
        return {name: network.trunk for name, network in networks.items() if network.on_pixels}

    @property
    def reads_features(self) -> bool:
        return self.learns and len(self.trunks) < len(self.learners)


@dataclass(frozen=True, eq=False)
class Representation:
    """H, and the predictions behind it. `predicted` is the outcome's quantities, as common
    practice would plug them in. `score` is a plainer H for the checks, linear in the features
    where that predicts nearly as well. It is not saved."""

    values: Floats
    predicted: Floats
    others: dict[str, Floats]
    score: Floats | None = None


@dataclass(frozen=True, eq=False)
class Repeat:
    fold: Ints
    representations: list[Representation]  # one for each period


def read_signals(
    table: Table, study: Study, settings: Settings, kept: list[Signal], is_score: bool
) -> list[Signal]:
    """Each period's signal. Its images are embedded last, unless an earlier fit `kept` them. The
    classes of an outcome that `is_score` need not fill the folds."""
    signals = [read_signal(table, s.rsv, study.used, settings.embedder) for s in settings.sources]
    if settings.learns and settings.trunks and any(signal.images is None for signal in signals):
        raise DataError("This learner works on pixels, so rsv must be images, not features.")
    if any(signal.images is not None for signal in signals) and not is_score:
        _read_folds(table, study, settings, None)
    how = settings.embedder, settings.reads_features, settings.seed
    return kept or [embed(signal, study.used, *how) for signal in signals]


def select_units(signal: Signal, study: Study, outcome: Outcome, settings: Settings) -> Signal:
    """The signal with just the features of the units in use, and their gaps filled."""
    if signal.features is None:
        return signal
    issue(signal.cautions)
    how = settings.embedder, settings.reads_features, settings.seed
    signal = even_image_gaps(signal, study, outcome, settings.learns, how)
    assert signal.features is not None
    x = signal.features if study.used.all() else signal.features[study.used]
    if np.isnan(x).any():
        x = fill_gaps(x, study, outcome, settings.learns, settings.seed)
    return replace(signal, features=x)


def represent(
    table: Table, study: Study, signals: list[Signal], settings: Settings
) -> list[Repeat]:
    """Steps 1 and 2 of Algorithm 1: each repeat's folds, and its H for each period."""
    content = [x for one in signals if one.features is not None for x in one.features.T[:16]]
    learned, folds = settings.learns, _read_folds(table, study, settings, content)
    if not learned:
        issue(caution("nothing-learned", "one_fold" if folds[0].count == 1 else "folds"))
    issue(check_folds(folds[0]))
    repeats = [Repeat(split.fold, []) for split in folds]
    for outcome, source, signal in zip(study.outcomes, settings.sources, signals, strict=True):
        if source.representation is not None:
            h = _read_representation(table, study, outcome, source.representation)
            repeats[0].representations.append(h)
            continue
        if source.predictions is not None:
            predicted = [_read_predictions(table, study, outcome, source.predictions)]
        else:
            predicted = _predict(study, outcome, signal, folds, settings)
        for repeat, predictions in zip(repeats, predicted, strict=True):
            # Weighted by the chance of each sample, H would all but vanish for the covariates that
            # are typical of the experiment, and for the end of a bin that few labels reach.
            flat = learned and (bool(study.roles.covariates) or outcome.kind == "bins")
            linear = predictions.pop("linear", None)
            h = _from_predictions(study, outcome, predictions, repeat.fold, flat)
            if learned and signal.features is not None and signal.features.shape == h.values.shape:
                linear = signal.features.astype(float) if h.values.shape[1] == 1 else linear
            repeat.representations.append(_prefer_linear(h, linear, outcome))
    return repeats


def _read_folds(
    table: Table, study: Study, settings: Settings, content: list[Floats] | None
) -> list[Folds]:
    """One set of folds for each repeat. Without `content`, only checks that there can be."""
    splitter, learned = Splitter(study.cluster, study.groups, content or ()), settings.learns
    if isinstance(name := settings.folds, str):
        codes, labels = table.labels(name, "folds", study.used)
        present, fold = np.unique(codes[study.used], return_inverse=True)
        if learned and len(present) < 2:
            raise DataError(f"Column {name!r} (folds) has one value; it needs two or more.")
        return [splitter.from_labels(fold, [labels[i] for i in present], settings.seed)]
    count = whole_number("folds", settings.folds, 2 if learned else 1)
    if not learned:
        return [splitter.from_labels(np.zeros_like(study.cluster), [0], settings.seed)]
    splitter.check(count)
    if content is None:
        return []
    return splitter.draw(count, settings.repeats or 1, settings.seed)


def _targets(study: Study, outcome: Outcome) -> list[Target]:
    """What has to be predicted. For the sieve, and in a study without arms, H is the prediction
    of the outcome's basis."""
    if outcome.kind == "sieve":
        return [Target("outcome", outcome.basis, outcome.labelled)]
    classes = outcome.basis if outcome.basis.shape[1] == 1 else _add_first_class(outcome.basis)
    wanted = [Target("outcome", classes, outcome.labelled, classes=True)]
    if len(study.arms) == 1:
        return wanted
    everyone = np.ones(len(study.arm), dtype=bool)
    wanted += [
        Target("treatment", (study.arm[:, None] > 0) * 1.0, study.experimental, classes=True),
        Target("experimental", study.experimental[:, None] * 1.0, everyone, classes=True),
    ]
    if (study.experimental == outcome.labelled).any():
        labelled = outcome.labelled[:, None] * 1.0
        wanted.append(Target("observational", labelled, everyone, classes=True))
    return wanted


def _add_first_class(classes: Floats) -> Floats:
    return np.column_stack([1 - classes.sum(axis=1), classes])


def _predict(
    study: Study, outcome: Outcome, signal: Signal, folds: list[Folds], settings: Settings
) -> list[dict[str, Floats]]:
    """Step 2(b) of Algorithm 1, for each repeat's folds."""
    pixels = {}
    if (trunks := settings.trunks) and signal.images is not None:
        from surrokit.images.embedding.pixels import PixelInputs

        images = signal.images[study.used]
        inputs = {trunk: PixelInputs(images, trunk) for trunk in {*trunks.values()}}
        pixels = {name: inputs[trunk] for name, trunk in trunks.items()}
    targets, learners = _targets(study, outcome), settings.learners
    if "outcome" not in trunks and (outcome.kind != "sieve" or not is_linear(learners["outcome"])):
        targets.append(Target("linear", outcome.basis, outcome.labelled))
        learners["linear"] = learners["outcome"] if is_linear(learners["outcome"]) else "ridge"
    fit = partial(cross_fit, cast(Floats, signal.features), targets, pixels=pixels)
    tasks = [partial(fit, one, learners, settings.seed + i) for i, one in enumerate(folds)]
    return list(run_all(operator.call, tasks, "Repeats")) if len(tasks) > 1 else [tasks[0]()]


def _read_predictions(
    table: Table, study: Study, outcome: Outcome, given: Mapping[str, Values]
) -> dict[str, Floats]:
    if outcome.kind == "sieve":
        raise DataError(
            "For a continuous outcome, pass predictions as representation, one for each degree."
        )
    if not isinstance(given, Mapping) or any(name not in PREDICTIONS for name in given):
        got = listing(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise DataError(f"predictions must map {listing(PREDICTIONS)} to columns; got {got}.")
    absent = [target.name for target in _targets(study, outcome) if target.name not in given]
    if absent:
        overlap = ", the probability of being labelled, because the samples overlap"
        why = overlap if absent == ["observational"] else ""
        raise DataError(
            f"predictions needs a column under {listing(absent)}{why}. To use a prediction of the "
            "outcome alone, pass it as representation."
        )
    chances = {}
    for name, columns in given.items():
        role = f"predictions[{name!r}]"
        values = columns_or_values(table, columns, role, study.used)[study.used].astype(float)
        width = outcome.basis.shape[1]
        if values.shape[1] not in ((width, width + 1) if name == "outcome" else (1,)):
            wanted = f"a column for each of {listing(outcome.group_names, 12)}, in that order"
            raise DataError(f"{role} needs {wanted if name == 'outcome' else 'one column'}.")
        if values.min() < -1e-6 or values.sum(axis=1).max() > 1 + 1e-4:
            raise DataError(
                f"{role} must hold probabilities, but runs from {values.min():g} to "
                f"{values.sum(axis=1).max():g}. Pass a score of another kind as representation."
            )
        chances[name] = values
    return chances


def _from_predictions(
    study: Study, outcome: Outcome, predictions: Mapping[str, Floats], fold: Ints, flat: bool
) -> Representation:
    """Steps 2(a), 2(c) and 2(d) of Algorithm 1. With `flat`, H leaves out how the chance of being
    in each sample varies with the signal."""
    basis = predictions["outcome"][:, -outcome.basis.shape[1] :]
    others = {name: values[:, 0] for name, values in predictions.items() if name != "outcome"}
    if outcome.kind == "sieve" or len(study.arms) == 1:
        h = basis.astype(float)
    else:
        in_experiment = others["experimental"]
        samples = [in_experiment, others.get("observational", 1 - in_experiment)]
        if flat:
            samples = [np.full(len(basis), chance.mean()) for chance in samples]
        pred = paper.Predictions(_add_first_class(basis), others["treatment"], *samples)
        d, y = study.arm.clip(max=1), outcome.group
        count = paper.count_marginals(d, study.experimental, y, outcome.labelled)
        h = paper.representation(paper.initial_estimate(pred, count), pred, count)
    for v in range(fold.max() + 1):
        # Where the outcome is not predicted at all, the other predictions must not pose as signal.
        if not np.ptp(basis[fold == v], axis=0).any():
            h[fold == v] = 0
    loadings = outcome.loadings()
    return Representation(h, loadings[0] + basis @ loadings[1:], others, basis)


def _read_representation(
    table: Table, study: Study, outcome: Outcome, given: Values
) -> Representation:
    """The user's own H, with the prediction of the outcome that it gives."""
    h = columns_or_values(table, given, "representation", study.used)[study.used].astype(float)
    width = outcome.basis.shape[1]
    if h.shape[1] > 1 or width > 1:
        h = h[:, independent_columns(h)]
    if h.shape[1] != width:
        side = "low" if h.shape[1] < width else "high"
        raise DataError(
            f"The representation has rank {h.shape[1]}, which is too {side}: "
            f"this outcome needs {tally(width, 'column')} that vary independently (one for each "
            "degree, or for each class but one). To have them learned, pass the columns as rsv."
        )
    known = outcome.observed[outcome.labelled]
    within = known.shape[1] == h.shape[1] == 1 and known.min() <= h.min() <= h.max() <= known.max()
    if within and (h[outcome.labelled] * (known - known.mean())).sum() > 0:
        return Representation(h, h, {}, h)  # already a prediction of the outcome
    design = np.column_stack([np.ones(len(h)), h - h.mean(axis=0)])
    return Representation(h, design @ np.linalg.lstsq(design[outcome.labelled], known)[0], {}, h)


def _prefer_linear(h: Representation, linear: Floats | None, outcome: Outcome) -> Representation:
    """Take the linear score, unless it explains under half as much of the outcome."""
    if linear is None or h.score is None:
        return h
    rows = outcome.labelled
    axes = [np.linalg.qr(standardize(x[rows]))[0] for x in (outcome.basis, linear, h.score)]
    ours, theirs = (np.linalg.svd(axes[0].T @ x, compute_uv=False).min() ** 2 for x in axes[1:])
    return replace(h, score=linear) if 2 * ours >= theirs else h
