"""The three designs of Rambachan, Singh and Viviano, each as one record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from surrokit.core.inference.influence import Statistic

# The untreated arm's mean, then the treated arm's.
Arms: TypeAlias = tuple[Statistic, Statistic]


class Quantity(NamedTuple):
    kind: str
    statistic: Statistic
    period: int | None = None


@dataclass(frozen=True)
class Design:
    """`quantities` takes the arms' means of the outcome in each period, and then those of the
    treatment if it is `instrumented`. The effect comes first."""

    title: str
    assumption: str
    quantities: Callable[[Sequence[Arms]], list[Quantity]]
    periods: tuple[str, ...] = ("",)
    averaged_over: tuple[int, ...] = (0, 1)  # the arms
    instrumented: bool = False
    arm_names: tuple[str, str] = ("untreated", "treated")


def _average_effect(means: Sequence[Arms]) -> list[Quantity]:
    """Theorem 1: theta = mu(1) - mu(0)."""
    ((mu_0, mu_1),) = means
    return [Quantity("ate", mu_1 - mu_0), *_levels(means)]


def _effect_on_compliers(means: Sequence[Arms]) -> list[Quantity]:
    """Section J.1: the instrument's effect on the outcome, over its effect on the treatment."""
    (alpha_0, alpha_1), (beta_0, beta_1) = means
    itt, take_up = alpha_1 - alpha_0, beta_1 - beta_0
    return [Quantity("late", itt / take_up), Quantity("itt", itt), Quantity("take_up", take_up)]


def _effect_on_the_treated(means: Sequence[Arms]) -> list[Quantity]:
    """Section J.2: the arms' difference after, less their difference before."""
    before, after = (alpha_1 - alpha_0 for alpha_0, alpha_1 in means)
    return [Quantity("att", after - before), *_levels(means)]


def _levels(means: Sequence[Arms]) -> list[Quantity]:
    return [
        Quantity(kind, arms[d], period)
        for period, arms in enumerate(means)
        for kind, d in (("mean_treated", 1), ("mean_control", 0))
    ]


DESIGNS = {
    "ate": Design("Average effect", "the treatment was randomised", _average_effect),
    "late": Design(
        "Effect on compliers",
        "the instrument was randomised, acts only through the treatment and deters nobody",
        _effect_on_compliers,
        instrumented=True,
        arm_names=("unencouraged", "encouraged"),
    ),
    "att": Design(
        "Effect on the treated",
        "both arms would have followed parallel trends",
        _effect_on_the_treated,
        periods=("before", "after"),
        averaged_over=(1,),
    ),
}
