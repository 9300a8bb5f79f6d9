"""Regressions in pyfixest's formulas, as weights on the outcome."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inference.influence import Statistic
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.linear_design import (
    FirstStage,
    LinearDesign,
    leave_out,
    refuse_many_terms,
    rows_in_use,
)

_EXAMPLE = "'y ~ x + w | district + year', or with an instrument 'y ~ w | district | x ~ z'"
# Quoted text is passed over, as are functions, keywords and numpy's constants.
_NAME = re.compile(
    r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])(?!np\.|contr\.)([^\W\d][\w.]*+)(?!\(|\s*=[^=])"""
)
# As shares of a column's size: where demeaning stops, and below which a column adds nothing. The
# outcome needs less care, since the weights are blind to what is left of the fixed effects.
_CONVERGED, _OUTCOME_CONVERGED, _COLLINEAR = 1e-10, 1e-8, 1e-7


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula. Unless the `remote` variable `is_regressor`, it is the whole left side."""

    text: str
    remote: str
    is_regressor: bool
    parts: dict[str, Any]  # formulaic's, for "x", and where they are needed for "y" and "z"
    columns: tuple[str, ...]  # those that the parts read
    fixed_effects: tuple[tuple[str, ...], ...]  # the columns of each, several for a^b


@contextmanager
def _explaining(text: str) -> Iterator[None]:
    """Turn a parser's error into the user's. A formula holds Python, so it may be of any kind."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0].rstrip(". ")
        raise DataError(
            f"The formula {text!r} cannot be used: {cause}. Write it as for pyfixest, such as "
            f"{_EXAMPLE}. Put a name that has spaces or signs between backticks."
        ) from error


def _find_names(text: str) -> set[str]:
    """The variables in a part of a formula. formulaic's own list misses those inside poly()."""
    return {quoted or bare for quoted, bare in _NAME.findall(text)} - {"", "True", "False", "None"}


def read_formula(text: str, remote: str) -> Formula:
    """Parse a formula in which `remote` names the remotely sensed variable."""
    import formulaic
    from pyfixest.estimation.formula.parse import Formula as Parser

    if not isinstance(text, str):
        raise DataError(f"formula must be text, such as {_EXAMPLE}; got {text!r}.")
    with _explaining(text):
        parsed, *others = Parser.parse(text)
        if others or (text.count("|") == 2 and text.count("~") < 2):
            raise DataError(f"The formula {text!r} stands for several. Fit them one at a time.")
        left, right = parsed.second_stage.split("~")
        parts = {"y": f"{left} - 1", "x": right}
        if parsed.first_stage is not None:
            parts["z"] = parsed.first_stage.split("~")[1]
        used = {k: _find_names(v) for k, v in parts.items()}
        on_left = remote in used["y"]
        on_right = any(remote in names for part, names in used.items() if part != "y")
        if on_left:
            del parts["y"], used["y"]
        model = {k: formulaic.Formula(part) for k, part in parts.items()}
    sets = [] if parsed.fixed_effects is None else parsed.fixed_effects.split("+")
    effects = [tuple(name.strip(" `") for name in one.split("^")) for one in sets]
    if on_left == on_right or any(remote in names for names in effects):
        raise DataError(
            f"The formula {text!r} must have the remotely sensed variable {remote!r} either as its "
            "outcome or among its regressors, and nowhere else."
        )
    if on_left and left.strip(" `") != remote:
        raise DataError(
            f"The formula's left side is {left.strip()!r}, but only {remote!r} itself can stand "
            "there. Make that column first, and give it to remote_outcome as the outcome."
        )
    columns = sorted(set().union(*used.values()))
    return Formula(text, remote, on_right, model, tuple(columns), tuple(dict.fromkeys(effects)))


def regression_design(
    table: Table,
    formula: Formula,
    rows: Mask | None = None,
    weights: Floats | None = None,
    values: Floats | None = None,
    like: LinearDesign | None = None,
) -> LinearDesign:
    """Least squares, or with instruments two-stage least squares, on `rows`.

    `weights` has a value for each row of the table, as has `values`, the remote variable where it
    is a regressor. With `like`, the terms are those of that design and are coded as there.
    """
    from pyfixest.estimation import detect_singletons

    at = rows_in_use(table, rows, weights)
    at, matrices, effects, encoding = _read_columns(table, formula, at, values, like)
    if effects:
        alone = detect_singletons(np.array(effects).T)
        at = leave_out(table, at, alone, "singletons")
    if effects and len(at) < len(table):
        effects = [pd.factorize(codes[~alone])[0] for codes in effects]
        matrices = {part: frame[~alone] for part, frame in matrices.items()}
    outcome = matrices.pop("y", None)
    if outcome is not None and outcome.shape[1] != 1:
        raise DataError(f"The left side of {formula.text!r} must be one column of numbers.")
    if effects:
        matrices = {k: m.drop(columns="Intercept", errors="ignore") for k, m in matrices.items()}
    if like is not None:
        matrices["x"] = matrices["x"].reindex(columns=like.terms, fill_value=0.0)
    weight = np.ones(len(at)) if weights is None else weights[at] / weights[at].mean()
    design = _least_squares(matrices["x"], matrices.get("z"), tuple(effects), weight, like is None)
    design = replace(design, rows=at, encoding=encoding)
    if len(at) <= design.spent:
        raise DataError(
            f"The formula {formula.text!r} has {design.spent:,} parameters, with its fixed "
            f"effects, for {len(at):,} rows. Leave some out, or add rows."
        )
    return design if outcome is None else replace(design, outcome=outcome.to_numpy()[:, 0])


def _read_columns(
    table: Table, formula: Formula, at: Ints, values: Floats | None, like: LinearDesign | None
) -> tuple[Ints, dict[str, pd.DataFrame], list[Ints], Any]:
    """The rows in which nothing is missing, with their matrices, fixed effects and encoding."""
    from pyfixest.estimation.formula.factor_interaction import factor_interaction

    given = {} if values is None else {formula.remote: pd.Series(values)}
    columns = {n: given[n] if n in given else _read_column(table, n) for n in formula.columns}
    names = [name for names in formula.fixed_effects for name in names]
    codes = {name: table.labels(name, "fixed effect", needed=False)[0] for name in names}
    gaps = {name: column.isna().to_numpy()[at] for name, column in columns.items()}
    gaps |= {name: one[at] < 0 for name, one in codes.items()}
    if missing := [name for name, gap in gaps.items() if gap.any()]:
        lost = np.any(list(gaps.values()), axis=0)
        at = leave_out(table, at, lost, "missing", names=listing(missing))
    frame = pd.DataFrame({n: c.array[at] for n, c in columns.items()}, range(len(at)), copy=False)
    state = {} if like is None else like.encoding
    options = {
        "context": {"i": factor_interaction},
        "na_action": "ignore",
        "transform_state": state,
    }
    with _explaining(formula.text), np.errstate(all="ignore"):
        matrices = {
            k: pd.DataFrame(part.get_model_matrix(frame, **options), dtype=float)
            for k, part in formula.parts.items()
        }
    finite = pd.concat([np.isfinite(matrix) for matrix in matrices.values()], axis=1)
    if not (usable := finite.all(axis=1).to_numpy()).all():
        terms = listing(finite.columns[~finite.all()].unique())
        at = leave_out(table, at, ~usable, "infinite", names=terms)
        matrices = {part: matrix[usable] for part, matrix in matrices.items()}
    effects = [cross_codes([codes[name][at] for name in names]) for names in formula.fixed_effects]
    return at, matrices, effects, state


def _read_column(table: Table, name: str) -> pd.Series:
    column = table.column(name, "formula")
    if column.dtype.kind in "iuf":
        table.numbers(name, "formula", needed=False, copy=False)  # refuses codes such as -999
    elif column.dtype.kind == "O":
        mend = f"Convert {name!r} to numbers, or put it after a bar as a fixed effect."
        refuse_many_terms(len(table), column.nunique(), mend)
    return column


def cross_codes(codes: list[Ints]) -> Ints:
    """Number the combinations of these codes."""
    joint = codes[0]
    for one in codes[1:]:
        joint = pd.factorize(joint * (one.max() + 1) + one)[0]
    return joint


def _absorb(effects: tuple[Ints, ...], weight: Floats) -> Callable[..., tuple[Floats, Floats]]:
    """A function that takes the fixed effects out of columns, and gives their sizes before that."""
    from pyfixest.estimation import demean

    codes = np.array(effects, dtype=np.uint64).T

    def absorb(columns: Floats, tolerance: float = _OUTCOME_CONVERGED) -> tuple[Floats, Floats]:
        columns = columns - columns[0] if effects else columns
        size = np.sqrt(weight @ columns**2 / len(columns)).clip(1e-150)
        if not effects:
            return columns, size
        left, converged = demean(
            columns / size, codes, np.asarray(weight, float), tolerance, 100_000
        )
        if not converged:
            raise DataError(
                "The fixed effects cannot be taken out, because few rows connect their groups. "
                "Leave one set of them out of the formula, or make its groups coarser."
            )
        return np.asfortranarray(left) * size, size

    return absorb


def _independent(columns: Floats) -> Mask:
    """Which columns add something to those before them. A whole column has a length of one."""
    left, kept = columns.copy(), np.zeros(columns.shape[1], dtype=bool)
    for j in range(len(kept)):
        if (length := np.linalg.norm(left[:, j])) > _COLLINEAR:
            kept[j], axis = True, left[:, j] / length
            left -= np.outer(axis, axis @ left)
    return kept


def _least_squares(
    regressors: pd.DataFrame,
    instruments: pd.DataFrame | None,
    effects: tuple[Ints, ...],
    weight: Floats,
    may_drop: bool,
) -> LinearDesign:
    absorb, root = _absorb(effects, weight), np.sqrt(weight / len(weight))[:, None]
    names, excluded, endogenous = list(regressors.columns), [], []
    if instruments is not None:
        excluded = [name for name in instruments.columns if name not in names]
        endogenous = [name for name in names if name not in instruments.columns]
        regressors = pd.concat([regressors, instruments[excluded]], axis=1)
    refuse_many_terms(len(weight), regressors.shape[1], "Put factors after a bar instead.")
    columns, size = absorb(regressors.to_numpy(), _CONVERGED)
    # This triangle has the columns' lengths and angles, in a few rows.
    scaled = columns * root / size
    unit = pd.DataFrame(np.linalg.qr(scaled, mode="r"), columns=regressors.columns)
    terms = list(np.array(names, dtype=object)[_independent(unit[names].to_numpy())])
    exogenous = [name for name in terms if name not in endogenous]
    both = exogenous + excluded
    if endogenous:
        both = list(np.array(both, dtype=object)[_independent(unit[both].to_numpy())])
    lost = [name for name in names + excluded if name not in terms + both]
    if not terms or not set(endogenous) <= set(terms) or len(both) < len(terms):
        raise DataError(
            f"The formula leaves nothing to estimate: {listing(lost) or 'a constant'} cannot be "
            "told from the fixed effects or the other terms. Leave out whichever absorbs it."
        )
    if lost and not may_drop:
        raise DataError(
            f"Among the labelled rows, {listing(lost)} cannot be told from the fixed effects or "
            "the other terms. Label more rows where it varies, or simplify the formula."
        )
    if len(endogenous) > 1:
        raise DataError(f"Only one term can be instrumented; got {listing(endogenous)}.")
    if lost:
        issue(caution("design-changed", "collinear", warn=True, names=listing(lost)))
    at = unit.columns.get_indexer(terms)
    x, (axes, triangle) = columns[:, at], np.linalg.qr(unit[both].to_numpy())
    basis = scaled[:, unit.columns.get_indexer(both)] @ np.linalg.inv(triangle)
    projected = axes.T @ unit[terms].to_numpy()
    if not _independent(projected).all():
        raise DataError(f"{listing(excluded)} does not move {listing(endogenous)} at all.")
    weights = ((np.linalg.pinv(projected) / size[at, None]) @ basis.T).T * root

    def solve(y: Floats) -> tuple[Floats, Floats]:
        left = absorb(y[:, None])[0][:, 0]
        values = left @ weights
        return values, weights * (left - x @ values)[:, None]

    def reduced_form(y: Floats) -> Statistic:
        left, own = absorb(y[:, None], _CONVERGED)[0] * root, basis[:, len(exogenous) :]
        return Statistic(left.T @ own, own * (left - basis @ (basis.T @ left)))

    stage = None
    if endogenous:
        term = terms.index(endogenous[0])
        moves = weights.T @ (weights[:, term] / weight)
        stage = FirstStage(term, reduced_form(x[:, term]), reduced_form, moves / moves[term])
    rows = np.arange(len(x))
    return LinearDesign(tuple(terms), rows, weights, solve, x, len(terms), None, effects, (), stage)
