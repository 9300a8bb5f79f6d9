"""From a table to a result: check, embed, fold, predict, and take the final step."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from surrokit.core.coordinates import places
from surrokit.core.crossfit import check_learner, cross_fit, learner_name
from surrokit.core.errors import DataError, Notes, changed, listing, whole_number
from surrokit.core.estimate import estimate_fields
from surrokit.core.folds import Folds, Splitter
from surrokit.core.neural import Neural
from surrokit.core.progress import run_all
from surrokit.core.table import Table
from surrokit.core.types import Floats
from surrokit.remote import confounding, gaps, hazards
from surrokit.remote import representation as rep
from surrokit.remote.fit import Fit, Repeat
from surrokit.remote.outcome import Outcome
from surrokit.remote.result import RemoteEffect
from surrokit.remote.signals import Signal, embed, leading_components, read_signal
from surrokit.remote.study import Roles, Study, read_study

_DEFAULT_FEATURES = 1024
# Where no learner reads the embedding, it only serves the diagnostics.
_DIAGNOSTIC_FEATURES = 128


@dataclass(frozen=True)
class Source:
    """One period's signal, as the user gave it."""

    rsv: Any
    predictions: Any
    representation: Any

    @property
    def learned(self) -> bool:
        return self.predictions is None and self.representation is None


@dataclass(frozen=True)
class Method:
    embedder: Any
    learner: Any
    folds: Any
    repeats: Any
    seed: Any


@dataclass(frozen=True, eq=False)
class Call:
    """What a fit was given, and the signals that it made of it, for fitting again."""

    data: Any
    roles: Roles
    sources: list[Source]
    method: Method
    signals: list[Signal]

    def again(self, changes: dict[str, Any]) -> RemoteEffect:
        method = Method(**changed(vars(self.method), changes))
        same = method.embedder is self.method.embedder and method.seed == self.method.seed
        return estimate(self.data, self.roles, self.sources, method, self.signals if same else None)


def estimate(
    data: Any,
    roles: Roles,
    sources: list[Source],
    method: Method,
    embedded: list[Signal] | None = None,
) -> RemoteEffect:
    table, notes = Table(data), Notes()
    learners = check_learner(method.learner, rep.PREDICTIONS)
    seed = whole_number("seed", method.seed, 0)
    _check_sources(sources, method)
    learned = sources[0].learned
    on_pixels = [
        name for name, one in learners.items() if isinstance(one, Neural) and one.on_pixels
    ]

    # Everything that can be refused quickly is, before any image is embedded.
    study = read_study(table, roles, notes)
    signals = [read_signal(table, source.rsv, study.used, method.embedder) for source in sources]
    if learned and on_pixels and any(signal.images is None for signal in signals):
        raise DataError("This learner works on pixels, so rsv must be images, not features.")
    if any(signal.images is not None for signal in signals):
        _folds(table, study, method, learned, [], None)
    reads_features = learned and len(on_pixels) < len(learners)
    width = _DEFAULT_FEATURES if reads_features else _DIAGNOSTIC_FEATURES
    signals = embedded or [
        embed(signal, study.used, method.embedder, width, seed) for signal in signals
    ]
    # A default embedding made only for the diagnostics is too small for another learner.
    kept = signals if reads_features or method.embedder is not None else []
    call = Call(copy.copy(data), roles, sources, method, kept)
    study = _without_empty_images(table, study, signals, notes)
    features = [
        _in_use(signal, study, outcome, learned, seed, notes)
        for signal, outcome in zip(signals, study.outcomes, strict=True)
    ]

    content = [column for found in features if found is not None for column in found.T[:16]]
    folds = _folds(table, study, method, learned, content, notes)
    if learned:
        repeats = _learn(study, signals, features, folds, learners, on_pixels, seed)
    else:
        repeats = [_given(table, study, sources, folds[0], notes)]
    used = [
        name
        for name in learners
        if name == "outcome" or name in repeats[0].representations[0].others
    ]
    how = learner_name({name: learners[name] for name in used}) if learned else None
    fit = _final_step(study, repeats)
    if roles.covariates:
        covariates = table.matrix(roles.covariates, "covariates", study.used)[study.used]
        confounding.note_short_series(fit, covariates, notes)
    return _result(fit, how, signals[-1], features, places(table), call, notes)


def _final_step(study: Study, repeats: list[Repeat]) -> Fit:
    try:
        return Fit.run(study, repeats)
    except DataError:
        if study.link_terms in (None, study.levels.shape[1]):
            raise
        # With rare values of the covariates, some fold's arm may not span the longer series.
        return Fit.run(replace(study, levels=study.levels[:, : study.link_terms]), repeats)


def _check_sources(sources: list[Source], method: Method) -> None:
    for source in sources:
        if source.predictions is not None and source.representation is not None:
            raise DataError("Give predictions or representation, not both.")
        if source.learned and source.rsv is None:
            raise DataError(
                "rsv is missing. Give the images or their features, or your own predictions or "
                "representation."
            )
        if source.learned != sources[0].learned:
            raise DataError(
                "Give your own predictions or representation for both periods, or neither."
            )
    repeats = whole_number("repeats", method.repeats, 1)
    if repeats > 1 and (isinstance(method.folds, str) or not sources[0].learned):
        raise DataError(
            "repeats draws new folds and learns the predictions again, so it must be 1 with a "
            "folds column, or with your own predictions or representation."
        )


def _folds(
    table: Table,
    study: Study,
    method: Method,
    learned: bool,
    content: list[Floats],
    notes: Notes | None,
) -> list[Folds]:
    """One set of folds for each repeat. Without `notes`, only checks that there can be."""
    splitter = Splitter(study.cluster, study.groups, content)
    if isinstance(method.folds, str):
        codes, labels = table.labels(method.folds, "folds", study.used)
        present, fold = np.unique(codes[study.used], return_inverse=True)
        if learned and len(present) < 2:
            raise DataError(f"Column {method.folds!r} (folds) has one value; it needs two or more.")
        return [splitter.given(fold, [labels[i] for i in present], method.seed)]
    count = whole_number("folds", method.folds, 2 if learned else 1)
    if not learned:
        return [splitter.given(np.zeros_like(study.cluster), [0], method.seed)]
    splitter.check(count)
    if notes is None:
        return []
    if study.most_folds is not None and study.most_folds < count:
        notes.add(
            f"Used {study.most_folds} folds, not {count}, so that each has enough data for the "
            "covariates."
        )
        count = study.most_folds
    return splitter.draw(count, method.repeats, method.seed, notes)


def _without_empty_images(table: Table, study: Study, signals: list[Signal], notes: Notes) -> Study:
    empty = np.zeros(len(table), dtype=bool)
    for signal in signals:
        if signal.images is not None and signal.features is not None:
            empty |= study.used & ~np.isfinite(signal.features).all(axis=1)
    if not empty.any():
        return study
    notes.warn(
        f"Left out {table.where(empty)} whose images have no usable pixels. If that is related to "
        "the treatment, the estimate is biased."
    )
    return read_study(table, study.roles, notes, seen=~empty)


def _in_use(
    signal: Signal, study: Study, outcome: Outcome, learned: bool, seed: int, notes: Notes
) -> Floats | None:
    """The features of the units in use, with their gaps filled."""
    if signal.features is None:
        return None
    for caution in signal.cautions:
        notes.warn(caution)
    if signal.gaps is not None:
        gaps.note_image_gaps(signal.gaps[study.used], study, outcome, notes)
    features = signal.features if study.used.all() else signal.features[study.used]
    return gaps.filled(features, study, outcome, learned, seed, notes)


def _learn(
    study: Study,
    signals: list[Signal],
    features: list[Any],
    folds: list[Folds],
    learners: dict[str, Any],
    on_pixels: list[str],
    seed: int,
) -> list[Repeat]:
    repeats = [Repeat(own.fold, []) for own in folds]
    for outcome, signal, x in zip(study.outcomes, signals, features, strict=True):
        pixels = {}
        if on_pixels and signal.images is not None:
            from surrokit.images.embedding.pixels import PixelInputs

            trunks = {learners[name].trunk for name in on_pixels}
            inputs = {trunk: PixelInputs(signal.images[study.used], trunk) for trunk in trunks}
            pixels = {name: inputs[learners[name].trunk] for name in on_pixels}
        learn = partial(_represent, study, outcome, x, learners, pixels)
        draws = [(own, seed + i) for i, own in enumerate(folds)]
        found = run_all(learn, draws, "Repeats") if len(folds) > 1 else map(learn, draws)
        for repeat, representation in zip(repeats, found, strict=True):
            repeat.representations.append(representation)
    return repeats


def _represent(
    study: Study,
    outcome: Any,
    features: Floats,
    learners: dict[str, Any],
    pixels: Any,
    draw: tuple[Folds, int],
) -> rep.Representation:
    folds, seed = draw
    predictions = cross_fit(features, rep.targets(study, outcome), folds, learners, seed, pixels)
    return rep.from_predictions(study, outcome, predictions, folds.fold, learned=True)


def _given(table: Table, study: Study, sources: list[Source], folds: Folds, notes: Notes) -> Repeat:
    found = []
    for source, outcome in zip(sources, study.outcomes, strict=True):
        if source.predictions is None:
            found.append(rep.read_representation(table, study, outcome, source.representation))
        else:
            predictions = rep.read_predictions(table, study, outcome, source.predictions)
            found.append(rep.from_predictions(study, outcome, predictions, folds.fold, False))
    notes.add(
        f"Nothing was learned here{', so there is one fold' * (folds.count == 1)}. "
        "If your columns came from a model trained on these same "
        "labelled units, they must be out-of-fold predictions, or the estimate is biased."
        + " Pass the column of their folds as folds."
        * (folds.count == 1)
    )
    return Repeat(folds.fold, found)


def _result(
    fit: Fit,
    learner: str | None,
    signal: Signal,
    features: list[Any],
    located: dict[str, Floats],
    call: Call,
    notes: Notes,
) -> RemoteEffect:
    roles = fit.study.roles
    whom = {"ate": "Average effect", "late": "Effect on compliers", "att": "Effect on the treated"}
    outcome = listing(roles.outcomes[-1])
    main = fit.estimate(
        f"{whom[roles.design]} of {roles.treatment!r} on {outcome}, remotely sensed"
    )
    relevance = hazards.relevance(fit, notes)
    hazards.note_different_samples(fit, bool(learner), notes)
    hazards.note_sizes(fit, notes)
    hazards.note_repeated_signals(fit, features, notes)
    confounding.note_labels_from_elsewhere(fit, notes)
    if all(source.predictions is not None for source in call.sources):
        hazards.note_reversed_predictions(fit, relevance, notes)
    hazards.note_coarse_bins(fit, main, notes)
    hazards.note_impossible_means(fit, main, notes)
    how = f"; {learner}, {fit.folds} folds" if learner else ""
    how += f", {len(fit.repeats)} repeats" if len(fit.repeats) > 1 else ""
    return RemoteEffect(
        **estimate_fields(main, notes=tuple(notes), sample=main.sample + how),
        effects=tuple(term.name for term in fit.estimates[0].terms if fit.is_effect(term)),
        relevance=relevance,
        images=signal.images,
        _roles=roles,
        _rows=fit,
        _call=call,
        _places=located,
        _components=[None if x is None else leading_components(x) for x in features],
    )
