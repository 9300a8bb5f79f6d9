"""The checks that several methods share."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Inference
from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import Folds
from surrokit.core.matrices import count_clusters, effective_clusters
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask

FEW_CLUSTERS = threshold("few-clusters", "in_all")
FEW_IN_A_GROUP = threshold("few-clusters", "in_a_group")
# A file does not say whether digits are text, so there only the name can tell.
_NAMES_THINGS = re.compile(r"(^|_)(id|zip|zipcode|postcode|fips|geoid)$|^id_|._code$")


def harmful(move: Inference, std_errors: Floats, level: float = 0.01) -> Mask:
    """The terms that a more cautious fit moves both beyond doubt and far enough to matter.

    `move` is that fit less ours, with the error of the difference, and `std_errors` are ours. Sound
    data have a chance of at most `level` that any term is flagged. Real data always break an
    assumption a little, so a move that is small beside the standard error does not count.
    """
    large = np.abs(move.values) > HARMFUL_BIAS * std_errors
    return large & (move.p_values < level / len(move.values))


def allow_for(name: str, reason: str, move: Inference) -> Allowance:
    """Room for a move to a more cautious fit, which is itself only an estimate of the bias."""
    return Allowance.of(
        name, reason, np.copysign(np.hypot(move.values, move.std_errors), move.values)
    )


def check_count(count: int, what: str, enough: int = FEW_CLUSTERS) -> Iterator[Caution]:
    """Check that there are enough clusters, units or experiments."""
    if count < enough:
        yield caution("few-clusters", count=count, what=what, enough=enough)


def check_clusters(
    cluster: Ints, what: str, groups: Mapping[str, Ints] | None = None
) -> Iterator[Caution]:
    """Check the number of clusters, and then their effective number: in all, or in the rarest of
    `groups`."""
    if (count := count_clusters(cluster)) < FEW_CLUSTERS:
        return check_count(count, what)
    what, cluster = min((groups or {what: cluster}).items(), key=lambda g: effective_clusters(g[1]))
    if (effective := effective_clusters(cluster)) < count_clusters(cluster):
        what += " in effect, because a few large ones outweigh the rest"
    return check_count(int(effective), what, FEW_IN_A_GROUP if groups else FEW_CLUSTERS)


def check_folds(folds: Folds) -> Iterator[Caution]:
    """Check that there are as many folds as the user asked for."""
    if folds.shortfall is not None:
        asked, rarest = folds.shortfall
        yield caution("fewer-folds", count=folds.count, asked=asked, rarest=rarest)


def holds_codes(table: Table, name: str, role: str) -> bool:
    """Whether a column's digits are codes for groups, through which a straight line would control
    for nothing. Digits stored as text are refused if neither a name nor a leading zero tells."""
    is_text = table.column(name, role).dtype.kind in "OU"
    is_named = _NAMES_THINGS.search(re.sub(r"(?<=[a-z])(?=[A-Z])|[ .-]", "_", str(name)).lower())
    if not (is_text or is_named) or len(levels := table.labels(name, role, needed=False)[1]) <= 2:
        return False
    if not all(isinstance(v, str) and v.strip().isdecimal() for v in levels):
        return bool(is_named) and all(isinstance(v, int) for v in levels)
    if is_named or any(len(v) > 1 and v.startswith("0") for v in levels):
        return True
    raise DataError(
        f"Column {name!r} ({role}) holds digits stored as text ({listing(levels, 3)}). If they are "
        "quantities, convert them with pd.to_numeric. If they are codes for groups, use "
        "astype('category'), or for a remotely sensed outcome pass them as strata."
    )
