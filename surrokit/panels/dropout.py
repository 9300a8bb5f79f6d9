"""Which trajectories are used and how they count: their clusters, and weights for any drop-out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np
from scipy.special import chdtrc, logit

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import cross_fit
from surrokit.core.learning.folds import Splitter
from surrokit.core.learning.learners import Learner, Target, is_linear
from surrokit.core.matrices import cluster_sums, natural_spline, row_products, standardize
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, flag, one_of, tally
from surrokit.core.types import Cluster, Floats, Ints, Mask
from surrokit.panels.columns import read_clusters, read_weights
from surrokit.panels.equations import Staying, logistic
from surrokit.panels.outcomes import OutcomeKind
from surrokit.panels.timeline import Timeline

DROPPING = (
    "Pass dropout='weight' to let the units that stay stand in for similar ones that leave. Or "
    "pass drop_incomplete=True to keep only the complete units, which assumes that dropping out "
    "has nothing to do with treatments or outcomes."
)
# A logistic regression needs this many who leave, and as many who stay, for each slope.
_EACH_SLOPE = 5
# A learner needs such units in this many clusters.
_TO_LEARN = 20
_KNOTS = (0.05, 0.35, 0.65, 0.95)
# Weights are refused if more than this share of units had less than this chance of staying at some
# step. Nobody can stand in for those.
_UNREPRESENTED, _SURE_TO_LEAVE = 0.01, 0.05


@dataclass(frozen=True, eq=False)
class ClusteredWithDropout(Clustered):
    """Independent clusters, with the error of any weights for drop-out as one more row of each."""

    staying: Staying | None = None

    def covariance(self, rows: Floats) -> Floats:
        if self.staying is None:
            return super().covariance(rows)
        moved = self.staying.rows(rows)
        everyone = Clustered(np.r_[self.cluster, np.arange(len(moved))])
        return everyone.covariance(np.vstack([rows, moved]))


class Reading(NamedTuple):
    """The user's choices on how a table is read."""

    what: str  # the table's name in messages
    cluster: Cluster = None
    drop: bool = False
    dropout: str | None = None
    weight: str | None = None
    learner: Learner = "ridge"  # of drop-out
    seed: int = 0
    overlap: bool | None = False  # whether a unit has several windows; None leaves it to the data
    outcome_is: OutcomeKind | None = None

    def checked(self) -> "Reading":
        if self.outcome_is is not None:
            one_of("outcome_is", self.outcome_is, get_args(OutcomeKind))
        if self.dropout is not None and str(self.dropout) != "weight":
            raise DataError(f"dropout must be None or 'weight'; got {self.dropout!r}.")
        if flag("drop_incomplete", self.drop) and self.dropout:
            raise DataError(
                "Give drop_incomplete=True or dropout='weight', not both. The first ignores the "
                "units that leave, and the second lets similar units stand in for them."
            )
        return self

    def for_leavers(self, timeline: Timeline) -> "Reading":
        """The same, weighting for drop-out if all units start together and some are gone by the
        end."""
        present = np.bincount(timeline.period)
        leave = present[0] == len(timeline.units) > present[-1]
        return self._replace(dropout="weight") if leave and not self.drop else self

    @property
    def allows_gaps(self) -> bool:
        return bool(self.drop or self.dropout or self.overlap)


class Attrition(NamedTuple):
    """Every trajectory that began, the complete ones first, and how far it got.

    A row's `parts` become known in turn: its covariates, its treatments, and then what is measured
    after them. Each part of each row is one step, at which a trajectory may end.
    """

    rows: Ints  # (trajectories, rows); -1 where there is none
    parts: list[Floats]
    reached: Ints  # the number of steps taken
    period: Ints  # each row's
    first: int  # the row from which on weights and clusters are read
    memory: int  # how many earlier rows the chance of staying may depend on

    @property
    def complete(self) -> Mask:
        return self.reached == self.rows.shape[1] * len(self.parts)

    def past(self, step: int) -> tuple[Floats, Floats, Floats]:
        """For those who come to this step: their latest treatments, their latest results, and all
        else that is known. A value that some lack is their mean, beside a mark."""
        rows, count = self.rows[self.reached >= step], len(self.parts)
        latest: list[list[Floats]] = [[], [], []]
        for earlier in range(max(step // count - self.memory, 0) * count, step):
            at, part = rows[:, earlier // count], earlier % count
            values = np.where(at[:, None] < 0, np.nan, self.parts[part][at])
            is_last = part > 0 and earlier + count >= step
            latest[min(part - 1, 1) if is_last else 2].append(values)
        doses, results, rest = (np.hstack([rows[:, :0] * 1.0, *blocks]) for blocks in latest)
        lacking = np.isnan(np.hstack([doses, results, rest]))
        marks = np.unique(lacking[:, lacking.any(axis=0) & ~lacking.all(axis=0)], axis=1)
        return _impute_means(doses), _impute_means(results), np.hstack([_impute_means(rest), marks])


def _impute_means(values: Floats) -> Floats:
    values = values[:, ~np.isnan(values).all(axis=0)]
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


def count_steps(passed: list[Mask]) -> Ints:
    """The steps that each trajectory took, given whether it has each part in each of its rows."""
    steps = np.stack(passed, axis=2).reshape(-1, len(passed) * passed[0].shape[1])
    return np.logical_and.accumulate(steps, axis=1).sum(axis=1)


def weigh(
    table: Table, timeline: Timeline, began: Attrition, how: Reading, order: Ints
) -> tuple[Ints, Ints, Floats | None, Staying | None]:
    """The complete trajectories' rows, clusters and weights, and the error of any for drop-out.
    `order` has each row's place in the table."""
    noun, weights = "window" if how.overlap else "unit", None
    used = np.where(began.rows < 0, -1, order[began.rows])[:, began.first :]
    if how.weight is not None:
        kept = (weights := read_weights(table, how.weight, used, noun)) > 0
        if not (kept & began.complete).any():
            raise DataError(f"{how.weight!r} (sample_weight) is zero for every unit that is used.")
        if not kept.all():
            issue(caution("zero-weights", rows=tally((~kept).sum(), noun)))
        began = began._replace(rows=began.rows[kept], reached=began.reached[kept])
        used, weights = used[kept], weights[kept] / weights[kept].mean()
    used = np.where(began.complete[:, None], used, used[:, :1])
    cluster = read_clusters(table, timeline.unit[began.rows[:, began.first]], used, how.cluster)
    if not how.dropout:
        return began.rows, cluster, weights, None
    what = f"{noun}s" + f" in the {how.what}" * (how.what != "panel")
    return _fit_dropout(began, weights, cluster, how, what)


def check_left_out(
    timeline: Timeline, how: Reading, began: Attrition, used: Ints, history: Ints | None = None
) -> Iterator[Caution]:
    """Say how many rows are in no window that is `used` and no `history`, or else which units are
    not among those that `began`."""
    starts = began.rows[:, began.first]
    if how.overlap:
        unused = np.ones(len(timeline.unit), dtype=bool)
        unused[used[used >= 0]] = unused[[] if history is None else history] = False
        gaps = ", and that gaps and drop-out have nothing to do with treatments or outcomes"
        words = {"rows": tally(unused.sum(), "row"), "gaps": "" if how.dropout else gaps}
        words["periods"], warn = tally(used.shape[1] - began.first, "period"), bool(unused.any())
        yield caution("windows", how.what, count=len(used), **words, warn=warn and not how.dropout)
    elif (lost := np.bincount(timeline.unit[starts], minlength=len(timeline.units)) == 0).any():
        kind = "late" if how.dropout and how.what == "panel" else "gaps"
        yield caution("incomplete-units", kind, what=how.what, units=timeline.names(lost))


def _fit_dropout(
    attrition: Attrition, sampled: Floats | None, own: Ints, how: Reading, what: str
) -> tuple[Ints, Ints, Floats | None, Staying | None]:
    """What `weigh` gives, from everyone's `sampled` weights and `own` clusters."""
    count, complete = len(attrition.rows), attrition.complete
    if complete.all():
        issue(caution("dropout-weights", "complete", began=count, what=what))
        return attrition.rows, own, sampled, None
    sampled = np.ones(count) if sampled is None else sampled
    kept = np.unique(own[complete])
    position = np.argsort(np.r_[kept, np.setdiff1d(own, kept)])
    cluster = position[np.unique(own, return_inverse=True)[1]]
    chances, least, slopes, influence = np.ones(count), np.ones(count), [], []
    for step in np.unique(attrition.reached[~complete]).tolist():
        present = attrition.reached >= step
        stayed, w = attrition.reached[present] > step, sampled[present] / sampled[present].mean()
        x = _features(attrition, step, stayed, cluster[present], how.learner, how.seed)
        p, inverse = logistic(x, stayed, w)
        chances[present] *= p
        least[present] = np.minimum(least[present], p)
        slopes.append((x * (1 - p)[:, None])[complete[present]])
        scores = x * (w * (stayed - p))[:, None]
        influence.append(cluster_sums(scores, cluster[present], cluster.max() + 1) @ inverse)
    issue(_check_chances(chances[complete], least, what))
    weights = sampled[complete] / chances[complete]
    staying = Staying(np.hstack(slopes), np.hstack(influence))
    return attrition.rows[complete], cluster[complete], weights / weights.mean(), staying


def _check_chances(chances: Floats, least: Floats, what: str) -> Iterator[Caution]:
    """Check the complete trajectories' `chances`, and every one's `least` at any step."""
    stayed, began = len(chances), len(least)
    if stayed < _SURE_TO_LEAVE * began:
        raise DataError(
            f"Only {stayed:,} of {began:,} {what} are complete, too few to stand for the rest. "
            "Leave out the last periods, if few units have them. If leaving has nothing to do with "
            "treatments or outcomes, pass drop_incomplete=True."
        )
    if (lost := (least < _SURE_TO_LEAVE).mean()) > _UNREPRESENTED:
        raise DataError(
            f"dropout='weight' cannot work here: {lost:.0%} of the {what} were all but sure to "
            "leave, given their past, so no similar ones stay to stand in for them. Use fewer "
            "periods, or leave out such units by what was known at the start. If leaving has "
            "nothing to do with treatments or outcomes, pass drop_incomplete=True."
        )
    size = (1 / chances).sum() ** 2 / (chances**-2).sum()
    warn = size < threshold("dropout-weights") * stayed
    counts = {"began": began, "stayed": stayed, "size": size}
    yield caution("dropout-weights", "weighted", what=what, **counts, warn=warn)


def _features(
    attrition: Attrition, step: int, stayed: Mask, cluster: Ints, learner: Learner, seed: int
) -> Floats:
    """The regressors for the chance of staying: as much of the past as those who leave can bear,
    the likeliest causes first. What is left over, and any curve that the learner finds, enters as
    one prediction, made out of fold."""
    doses, results, rest = map(standardize, attrition.past(step))
    starts = attrition.period[attrition.rows[attrition.reached >= step, attrition.first]]
    dates = np.unique(starts, return_inverse=True)[1]
    shares = (np.bincount(dates, stayed) + stayed.mean()) / (np.bincount(dates) + 1)
    by_date = logit(shares)[dates, None] if _differs_by_date(stayed, dates) else results[:, :0]
    bends = [natural_spline(x, _KNOTS)[:, 1:] for x in results.T if len(np.unique(x)) > len(_KNOTS)]
    curved = [row_products(doses, results), *bends] if doses.size and results.size else bends
    curved += [row_products(doses, rest)] if doses.size and rest.size else []
    room = min(stayed.sum(), (~stayed).sum()) // _EACH_SLOPE
    past = np.hstack([doses, results, by_date, rest])
    chosen: list[Floats] = []
    for block in (np.hstack([doses, results, by_date]), rest, *curved):
        if block.shape[1] <= max(room, 3 * (not chosen)):
            chosen.append(block)
            room -= block.shape[1]
    cluster = np.unique(cluster, return_inverse=True)[1]
    enough = min(len(np.unique(cluster[rows])) for rows in (stayed, ~stayed)) >= _TO_LEARN
    is_covered = is_linear(learner) and sum(block.size for block in chosen[:2]) == past.size
    if enough and past.size and not is_covered:
        groups = {"units that stay": stayed, "units that leave": ~stayed}
        folds = Splitter(cluster, groups, past.T).draw(5, 1, seed)[0]
        target = Target("drop-out", 1.0 * stayed[:, None], np.ones(len(past), bool), classes=True)
        fitted = cross_fit(past, [target], folds, {target.name: learner}, seed)
        chosen.append(logit(fitted[target.name]))
    return np.column_stack([np.ones(len(past)), standardize(np.hstack([past[:, :0], *chosen]))])


def _differs_by_date(stayed: Mask, dates: Ints) -> bool:
    """Whether more leave on some dates than chance allows, by Pearson's test at 1%."""
    sizes, share = np.bincount(dates), stayed.mean()
    squares = (np.bincount(dates, stayed) - sizes * share) ** 2 / sizes
    statistic = squares.sum() / share / (1 - share)
    return len(sizes) > 1 and bool(chdtrc(len(sizes) - 1, statistic) < 0.01)
