"""A proxy metric judged on held-out experiments: its predictions, and its launch decisions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.estimate import Estimate, estimate_fields, in_brief, make_estimate
from surrokit.core.inference.influence import mean_of_rows
from surrokit.core.inference.record import Allowance, Factored, Inference
from surrokit.core.inference.robust import RobustSet
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.runtime.errors import listing
from surrokit.core.types import Columns, Floats, Ints
from surrokit.experiments.arms import positions
from surrokit.experiments.plausibility import VERIFIED
from surrokit.experiments.prediction import with_direct_effects
from surrokit.experiments.proxy_equations import Launches, held_out_errors, launches, simulate_tests
from surrokit.experiments.scatter import LEFT_OUT, NamedScatter
from surrokit.experiments.scatter_equations import nearest_valid
from surrokit.experiments.summaries import Experiments
from surrokit.experiments.weights import SurrogateWeights

PROXY, EVERY_TEST = "proxy", "every test"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Estimate):
    """How well each method's weights predict the true effect of a held-out experiment.

    It is an `Estimate` whose terms are the methods' mean squared errors. The held-out experiment's
    own noise is subtracted. If it were left in, it would favour the naive weights, which predict
    that noise well.

    Attributes
    ----------
    coverage : float
        The share of the observed effects that lie within the fitted method's 95% prediction
        interval.
    """

    coverage: float
    _predictions: pd.DataFrame

    @property
    def predictions(self) -> pd.DataFrame:
        """A row for each experiment and arm, with its observed and predicted effect.

        The columns low and high give the 95% prediction interval for the observed effect.
        """
        return self._predictions.copy()

    def _remarks(self) -> list[str]:
        return [
            "Each row is one method's mean squared error, so lower is better. The noise is "
            "subtracted from it, so an error near zero can come out negative. "
            f"{self.coverage:.0%} of the observed effects lie within their 95% prediction "
            "intervals."
        ]


def backtest(
    fit: SurrogateWeights, tests: Experiments, scatter: NamedScatter, slopes: dict[str, Floats]
) -> Backtest:
    """Predict the `tests` that make up `scatter`. `slopes` has each method's `held_out_slopes`."""
    origin = (fit._origin() or [np.zeros(len(scatter.columns))])[0]
    misses = {name: held_out_errors(scatter, beta, origin) for name, beta in slopes.items()}
    squares = np.column_stack([missed**2 - noise for missed, noise in misses.values()])
    record = Inference.from_rows(mean_of_rows(squares, scatter.weights), Clustered(scatter.cluster))
    (missed, noise), effects = misses[fit.method], scatter.points + scatter.centre
    observed, predicted = effects[:, 0], effects[:, 0] - missed
    vcov = replace(Factored.of((effects - origin)[:, 1:], fit._inference.covariance()), own=noise)
    predictions = Inference.of(predicted, vcov, record.degrees[0])
    low, high = with_direct_effects(predictions, fit._direct_variance()).interval(0.95)
    columns = {"observed": observed, "predicted": predicted, "low": low, "high": high}
    what = "the squared error in predicting each experiment's true effect from the others"
    return Backtest(
        terms=tuple(slopes),
        title=f"Backtest: {what}",
        sample=tests._describe(),
        _inference=record.add(tests._notes),
        coverage=float(np.mean((low <= observed) & (observed <= high))),
        _predictions=pd.DataFrame(columns, scatter.arms.index(scatter.point_arms[:, 0])),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decisions(Estimate):
    """What each launch rule would have gained in the outcome, per tested arm.

    It is an `Estimate` with a term for each rule: "proxy", "<metric> alone" for the outcome and for
    each surrogate, and "every test". An arm that is not shipped counts as a gain of zero. If a
    lower outcome is better, a gain is a fall.

    Its `tidy` adds two columns. `ship_rate` is the share of arms that the rule ships. `face_value`
    is the gain that the shipped arms' own estimates claim, with no correction for the winner's
    curse.

    Attributes
    ----------
    outcome : str
        The name of the outcome.
    threshold : float
        The number of standard errors by which an arm must beat its control to be shipped.
    differences : Estimate
        The proxy's gain minus that of each other rule.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests().experiments
    >>> proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
    >>> proxy.decisions().terms
    ('proxy', 'outcome alone', 's1 alone', 's2 alone', 'every test')
    """

    outcome: str
    threshold: float
    differences: Estimate
    _proxy: Any  # the ProxyMetric
    _settings: dict[str, object]

    def refit(self, **changes: object) -> "Decisions":
        """Value the rules again for the same proxy, with other settings.

        Parameters
        ----------
        **changes
            New values of `threshold`, `lower_is_better` or `folds`.

        Returns
        -------
        Decisions
            The new result. This one is unchanged.
        """
        return self._proxy.decisions(**errors.apply_changes(self._settings, changes))

    @property
    def conclusion(self) -> str:
        """How the proxy compares with the other rules, by 95% intervals."""
        table = self.differences.tidy().set_axis(self.terms[1:])
        more, less, same = table["conf_low"] > 0, table["conf_high"] < 0, table["std_error"] == 0
        verdicts = {
            "That is clearly more than the gain from": more,
            f"{'It' if more.any() else 'That'} is clearly less than the gain from": less,
            "These tests cannot tell it apart from the gain from": ~more & ~less & ~same,
            "It ships the same arms as": same,
        }
        gain = f"{in_brief(self, PROXY)} in {self.outcome!r} per tested arm"
        return f"Shipping on the proxy would have gained {gain}." + "".join(
            f" {words} {listing(table.index[rules], 8)}."
            for words, rules in verdicts.items()
            if rules.any()
        )

    def _answer(self) -> str:
        return self.conclusion

    def _remarks(self) -> list[str]:
        return [
            f"A rule ships an arm if its estimate beats the control's by {self.threshold:g} "
            "standard errors, except that 'every test' ships them all. ship_rate is the share of "
            "arms shipped. face_value is the gain that the shipped arms' own estimates claim, "
            "with no correction for the winner's curse."
        ]


def read_rule(
    names: list[str], threshold: float, lower_is_better: Columns, folds: int
) -> dict[str, Any]:
    """The settings of a launch rule on these metrics."""
    lower = errors.column_names(lower_is_better, "lower_is_better")
    positions(lower, names, "outcome or surrogate", "lower_is_better")
    return {
        "threshold": errors.number_within("threshold, in standard errors,", threshold, -10, 10),
        "lower_is_better": [name for name in names if name in lower],
        "folds": errors.whole_number("folds", folds, 2),
    }


def decisions(
    fit: SurrogateWeights,
    tests: Experiments,
    scatter: NamedScatter,
    held_out: Floats,
    rule: dict[str, Any],
) -> Decisions:
    """Value the launch rules on the `tests` that make up `scatter`. `held_out` has the proxy's
    weights without each of them."""
    signs = np.array([-1.0 if name in rule["lower_is_better"] else 1.0 for name in scatter.names])
    terms = [PROXY, *(f"{name} alone" for name in scatter.names), EVERY_TEST]

    def each_rule(x: Floats, noise: Floats, proxy: Floats) -> list[Launches]:
        weights = [signs[0] * np.insert(proxy, 0, 0, axis=-1), *np.diag(signs), signs]
        bars = zip(weights, [rule["threshold"]] * (len(terms) - 1) + [-np.inf], strict=True)
        return [launches(x, noise, w, signs[0], c, rule["folds"]) for w, c in bars]

    x, noise, beta = scatter.points + scatter.centre, scatter.point_noise(), fit._inference.values
    rules = each_rule(x, noise, held_out[scatter.cluster])
    if (shipped := rules[0].shipped.sum()) < threshold("few-launches"):
        tests = tests._check(caution("few-launches", shipped=shipped, arms=len(x)))
    true = nearest_valid(fit._scatter.true_covariance(1), fit._scatter.naive_covariance)
    more_x, more_noise, weights = simulate_tests(scatter.centre, true, noise, signs)
    seen = np.column_stack([one.gain for one in rules])
    simulated = np.column_stack([one.gain for one in each_rule(more_x, more_noise, beta)])
    optimism = np.mean(each_rule(x, noise, beta)[0].gain - seen[:, 0])
    learned = np.zeros((0, len(terms)))
    if (shifts := scatter.arms.correlation_errors) is not None:
        slopes = np.column_stack([one.slopes for one in rules])
        learned = shifts[:, scatter.columns[0], scatter.columns] @ slopes

    def estimate(mix: Floats, names: list[str], title: str) -> Estimate:
        # With one surrogate the proxy is that surrogate's rule, but for rounding.
        mix = mix * (np.abs(seen @ mix).max(axis=0) > 1e-9 * np.abs(seen).max(axis=0) @ np.abs(mix))
        record = _mean_gains(seen @ mix, scatter.cluster, simulated @ mix, weights, learned @ mix)
        # Each test helps to choose the weights that the others are judged by. That tie between
        # their gains adds at most the square of the optimism of not holding it out.
        reason = "the optimism of judging weights on the tests that they came from"
        record = record.add([Allowance.of("shared-weights", reason, optimism * mix[0])])
        if scatter.selection and VERIFIED not in tests._notes:
            move = np.average(seen @ mix, 0, scatter.selection.weights) - record.values
            record = record.add([Allowance.of(*LEFT_OUT, move)])
        return make_estimate(names, record.add(tests._notes), title, tests._describe())

    each = np.eye(len(terms))
    what = f"{'gain' if signs[0] > 0 else 'fall'} in {fit.outcome!r} per tested arm"
    gains = estimate(each, terms, f"Launch rules: the true {what}")
    names = [f"{PROXY} - {term}" for term in terms[1:]]
    rates = [(one.shipped.mean(), one.claimed.mean()) for one in rules]
    title = f"Launch rules: the proxy's {what}, minus each other rule's"
    return Decisions(
        **estimate_fields(gains, _labels=pd.DataFrame(rates, columns=["ship_rate", "face_value"])),
        outcome=fit.outcome,
        threshold=rule["threshold"],
        differences=estimate(each[:, :1] - each[:, 1:], names, title),
        _proxy=fit,
        _settings=rule,
    )


def _mean_gains(
    gains: Floats, cluster: Ints, simulated: Floats, weights: Floats, learned: Floats
) -> Inference:
    """The record of the mean of each column of `gains`. `simulated` has the gains of
    `simulate_tests` with their `weights`, and `learned` the errors from learned correlations.

    Few tests lie near a rule's threshold, and those make up most of the variance. A sample with too
    few of them is both wrong and sure, and its skewness is mostly chance. So the covariance is the
    mean of the sample's and the simulated tests', and it grows with the hypothesis at half the rate
    of their third cumulant over their second, as in `scatter_equations.skewed_sets`.
    """
    sample = Inference.from_rows(mean_of_rows(gains), Clustered(cluster))
    rows = (simulated - weights @ simulated) / len(gains)
    vcov = (sample.covariance() + len(gains) * (rows.T * weights) @ rows) / 2 + learned.T @ learned
    rate = weights @ rows**3 / (weights @ rows**2).clip(1e-300) / 2
    reason = "the skewness of gains that come from few launches"
    sets = RobustSet.of("skewness", reason, sample.values, vcov.diagonal(), rate)
    return replace(sample, vcov=vcov).add([sets])
