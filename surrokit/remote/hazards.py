"""The relevance diagnostic, and the other cautions that a fit can call for."""

import numpy as np

from surrokit.core.diagnostic import SIZE, Diagnostic, p_text
from surrokit.core.errors import Notes, listing
from surrokit.core.estimate import Estimate, estimate_fields, subset
from surrokit.core.influence import (
    count_clusters,
    effective_clusters,
    note_few_clusters,
)
from surrokit.core.table import combinations_of
from surrokit.core.types import Floats, Mask
from surrokit.remote.fit import Fit
from surrokit.remote.separation import samples_differ

# The usual bar for a strong instrument: a first-stage F statistic of 10.
_STRONG = np.sqrt(10)
_FEW_IN_A_GROUP = 10


def _faint(divisors: Estimate) -> Mask:
    table = divisors.tidy()
    return ~(table["estimate"].abs() > _STRONG * table["std_error"]).to_numpy()


def relevance(fit: Fit, notes: Notes) -> Diagnostic:
    divisors = fit.relevance
    table = divisors.tidy()
    of_signal = np.array([term.kind == "relevance" for term in fit.divisors[0].terms])
    faint = _faint(divisors)
    p_value = float(table["p_value"][of_signal].max())
    worst = table["p_value"][of_signal].idxmax()
    where = "" if worst == "relevance" else f" (see {worst} in the relevance table)"
    many = fit.study.outcomes[0].basis.shape[1] > 1
    classes = fit.study.outcomes[0].group_names
    subject = "predict the outcome"
    if many:
        subject = f"tell apart {listing(classes)}" if len(classes) > 1 else "pin down every degree"
    if not p_value < SIZE:
        mend = "fewer classes, bins or degrees" if many else "sharper images"
        conclusion = (
            f"The signal is too weak: relevance is not significant ({p_text(p_value)}), so it does "
            f"not measurably {subject}{where}. The effect could be anything, and its interval is "
            f"unbounded. Try {mend}, more labelled units, or another embedding."
        )
        notes.warn(conclusion)
    elif faint[of_signal].any():
        conclusion = (
            f"The signal is weak: relevance is significant ({p_text(p_value)}), but only just"
            f"{where}. The usual interval may be too narrow; report robust_interval() instead."
        )
        notes.warn(conclusion)
    else:
        conclusion = f"The signal is strong enough to {subject} ({p_text(p_value)})."
    if faint[~of_signal].any():
        notes.warn(
            f"The instrument is weak: it barely moves the treatment "
            f"({listing(table.index[faint & ~of_signal])}). Report robust_interval(), which stays "
            "valid; where take-up is not significant, the usual interval is left unbounded."
        )
    if fit.faded and p_value < SIZE:
        notes.warn(
            "For some values of the covariates the signal hardly responds to the outcome, which "
            "makes the estimate unstable. Label more units there, or leave out the extremes."
        )
    fields = estimate_fields(subset(divisors, np.flatnonzero(of_signal)))
    return Diagnostic(**fields, p_value=p_value, conclusion=conclusion)


def note_different_samples(fit: Fit, learned: bool, notes: Notes) -> None:
    if not any(
        samples_differ(fit.study, outcome, found.others["experimental"])
        for repeat in fit.repeats
        for outcome, found in zip(fit.study.outcomes, repeat.representations, strict=True)
        if found.others
    ):
        return
    apart = "the experiment from the labelled units, by more than their outcomes could explain"
    if learned:
        notes.warn(
            f"The signal tells {apart}, so stability fails. The estimate holds only if the outcome "
            "itself shows in the same way in both, and the interval does not allow for that. Look "
            "for a difference of date, sensor, lighting or image size and remove it, or label some "
            "units inside the experiment."
        )
    else:
        notes.warn(
            f"Your predictions tell {apart}. Either they are not out of fold (by cluster), or "
            "stability fails. Both bias the estimate, usually towards zero."
        )


def note_sizes(fit: Fit, notes: Notes) -> None:
    study = fit.study
    noun = "units" if study.roles.cluster is None else "clusters"
    before = len(notes)
    note_few_clusters(
        count_clusters(study.cluster[study.experimental]), f"{noun} in the experiment", notes
    )
    if len(notes) == before:
        sizes = {
            name: effective_clusters(study.cluster[rows]) for name, rows in study.groups.items()
        }
        rarest = min(sizes, key=sizes.__getitem__)
        what = rarest if noun == "units" else f"clusters among the {rarest}"
        if sizes[rarest] < count_clusters(study.cluster[study.groups[rarest]]):
            what += " in effect, as a few large ones outweigh the rest"
        note_few_clusters(int(sizes[rarest]), what, notes, _FEW_IN_A_GROUP)


def note_repeated_signals(fit: Fit, features: list[Floats | None], notes: Notes) -> None:
    """Households merged onto their village's image, say, are not independent units."""
    for x in features:
        if x is None or x.shape[1] < 4 or (x[:20, :16] == x[:20, :16].round(2)).all():
            continue  # few or coarse features can agree by chance
        key = np.unique(
            x[:, :16] @ np.random.default_rng(0).random(x[:, :16].shape[1]), return_inverse=True
        )[1]
        sharing = np.bincount(combinations_of([key, fit.study.cluster])[0][:, 0])[key] > 1
        if sharing.mean() > 0.3 and len(np.unique(key[sharing])) >= 10:
            notes.warn(
                f"{sharing.mean():.0%} of the units have exactly the same signal as a unit in "
                "another cluster. If they share an image, they are not independent and the "
                "interval is too narrow: pass what they share as cluster."
            )


def note_reversed_predictions(fit: Fit, relevance: Diagnostic, notes: Notes) -> None:
    """A fold's model is trained on the other folds, so its level goes against that fold's own
    outcomes. Pooled over folds, that makes even a useless prediction look reversed."""
    table = relevance.tidy()
    if fit.study.outcomes[0].basis.shape[1] == 1 and (table["conf_high"] < 0).any():
        notes.warn(
            "Your predictions are lower where the outcome is higher, so the estimate cannot be "
            "trusted. If they are out of fold, pass the column of their folds as folds. Otherwise "
            "check that they predict the right class."
        )


def note_coarse_bins(fit: Fit, estimate: Estimate, notes: Notes) -> None:
    """A shift is understated by about the share of the outcome's variance that lies inside bins."""
    outcome, table = fit.study.outcomes[-1], estimate.tidy()
    if outcome.kind != "bins":
        return
    known, loadings = outcome.observed[outcome.labelled], outcome.loadings()
    hidden = (known - outcome.basis[outcome.labelled] @ loadings[1:]).var(axis=0) / known.var(
        axis=0
    )
    weak = _faint(fit.relevance).any()  # more bins would make a weak signal weaker
    for j, share in enumerate(hidden):
        if share * abs(table["estimate"].iloc[j]) > table["std_error"].iloc[j] / 2:
            notes.warn(
                f"The bins hide {share:.0%} of the outcome's variance, so {estimate.terms[j]} is "
                "likely understated by about that share: enough for its interval to miss. "
                + ("Use degree instead." if weak else "Use more bins, or degree instead.")
            )


def note_impossible_means(fit: Fit, estimate: Estimate, notes: Notes) -> None:
    """An arm's mean beyond every labelled outcome cannot be, so an assumption has failed."""
    outcome, table = fit.study.outcomes[0], estimate.tidy(0.999)
    known = np.vstack([o.observed[o.labelled] for o in fit.study.outcomes])
    for term in fit.estimates[0].terms:
        if term.kind.startswith("mean_"):
            values, row = known[:, outcome.quantities.index(term.labels[0])], table.loc[term.name]
            beyond = max(values.min() - row.estimate, row.estimate - values.max())
            if (
                np.isfinite(row.conf_high)
                and beyond > min(row.conf_high - row.estimate, 0.25 * np.ptp(values)) + 1e-9
            ):
                notes.warn(
                    f"{term.name} is {row.estimate:.3g}, outside the outcome's range "
                    f"({values.min():g} to {values.max():g}). The experiment's signal probably "
                    "differs from the labelled units' for reasons other than the outcome, and the "
                    "effect may be biased."
                )
                return
