"""The result that every estimator returns."""

import html
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from surrokit.core.inference.display import (
    formatted,
    to_precision as to_precision,
    with_interval,
    wrapped,
)
from surrokit.core.inference.quadratics import distance_from_zero, hull
from surrokit.core.runtime.errors import DataError, column_names, listing, whole_number
from surrokit.core.runtime.notes import Note
from surrokit.core.types import Floats, Ints, Mask

_BAND_DRAWS = 20_000
_MOST_ROWS = 60
# In standard errors. A bias of this size takes a 95% interval's coverage down to 92%.
HARMFUL_BIAS = 0.5


def critical_value(level: float, degrees: float | Floats) -> Any:
    """The two-sided t quantile."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return special.stdtrit(degrees, (1 + level) / 2)


@dataclass(frozen=True, eq=False)
class Factored:
    """The covariance matrix `loadings @ inner @ loadings.T + own`, for terms too many to hold it.

    Terms with the same `group` also have that group's `shared` variance in common.
    """

    loadings: Floats
    inner: Floats
    own: Floats
    group: Ints
    shared: Floats

    @classmethod
    def of(cls, loadings: Floats, inner: Floats) -> "Factored":
        count = len(loadings)
        return cls(loadings, inner, np.zeros(count), np.zeros(count, dtype=int), np.zeros(1))

    def diagonal(self) -> Floats:
        common = ((self.loadings @ self.inner) * self.loadings).sum(axis=1)
        return common + self.own + self.shared[self.group]

    def block(self, terms: Ints) -> Floats:
        loadings, group = self.loadings[terms], self.group[terms]
        together = (group[:, None] == group) * self.shared[group]
        return loadings @ self.inner @ loadings.T + np.diag(self.own[terms]) + together


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """Estimates with their uncertainty. Every result of surrokit is one of these, or extends it.

    Estimators make them, and you do not call this class yourself. Print a result to read it, or
    call `tidy` for its numbers.

    Attributes
    ----------
    terms : tuple of str
        The name of each estimate, such as "ate".
    title : str
        What was estimated.
    sample : str
        The data that the estimates rest on, in words.
    notes : tuple of str
        The cautions that apply to this fit. `codes` has the short name of each.
    """

    terms: tuple[str, ...]
    title: str
    sample: str
    notes: tuple[str, ...] = ()
    _values: Floats
    _vcov: Floats | Factored
    _degrees: Floats
    # Terms that the data cannot pin down: a t interval around them would be confidently wrong.
    _unbounded: Mask
    # Further columns that say what each term is, such as its period.
    _labels: pd.DataFrame | None = None
    # Where t intervals would mislead: each term's robust set, as `quadratics.hull` takes it.
    _curves: Floats | None = None
    _codes: dict[str, Note] = field(default_factory=dict)  # by the note's text

    def __post_init__(self) -> None:
        coded = {str(note): note for note in self.notes if isinstance(note, Note)}
        vars(self).update(notes=tuple(map(str, self.notes)), _codes=self._codes | coded)

    @property
    def codes(self) -> tuple[str | None, ...]:
        """The code of each note, such as "few-clusters". See docs/cautions.md.

        The code is None for a note from a saved file that recorded no codes.
        """
        return tuple(note.code for note in self._notes)

    @property
    def _notes(self) -> tuple[Note, ...]:
        """With their codes, to pass on to another result."""
        return tuple(self._codes.get(text) or Note(None, text) for text in self.notes)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates as a table.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.

        Returns
        -------
        pandas.DataFrame
            One row for each term, with the columns estimate, std_error, conf_low, conf_high and
            p_value. The p-value is for the hypothesis that the term is zero. An unbounded interval
            has infinite ends. Some results add columns that describe each term, such as its period.
        """
        return self._table(critical_value(level, self._degrees))

    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each term.
        """
        index = pd.Index(self.terms, name="term")
        return pd.DataFrame(self._block(np.arange(len(index))), index=index, columns=index)

    def contrast(self, weights: Mapping[str, float], name: str = "contrast") -> "Estimate":
        """A weighted sum of terms, with its own standard error and interval.

        Parameters
        ----------
        weights : dict
            The weight of each term to include, such as ``{"a": 1, "b": -1}`` for a minus b.
        name : str
            The name of the new term.

        Returns
        -------
        Estimate
            The sum, as one term.
        """
        if not isinstance(weights, Mapping | pd.Series) or not len(weights):
            raise DataError(f"weights must map terms to numbers; got {weights!r}.")
        used = self._positions(list(weights.keys()))
        given = [weights[self.terms[i]] for i in used]
        if not all(isinstance(w, numbers.Real) and np.isfinite(float(w)) for w in given):
            raise DataError(f"weights must be finite numbers; got {listing(given)}.")
        w = np.array(given, dtype=float)
        used, w, curves = used[w != 0], w[w != 0], None
        if self._curves is not None and len(w) == 1:  # a multiple keeps its term's robust set
            curves = self._curves[used] * w ** np.array([1, 2, 1, 0])
        return Estimate(
            terms=(name,),
            title=f"Contrast. {self.title}",
            sample=self.sample,
            notes=self._notes,
            _values=np.array([w @ self._values[used]]),
            _vcov=np.array([[w @ self._block(used) @ w]]),
            _degrees=np.array([self._degrees[used].min(initial=np.inf)]),
            _unbounded=np.array([(self._unbounded | np.isinf(self._errors()))[used].any()]),
            _curves=curves,
        )

    def joint_bands(
        self, level: float = 0.95, *, terms: Sequence[str] | str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Simultaneous confidence intervals, which cover all the terms at once.

        Parameters
        ----------
        level : float
            The probability that every interval covers its true value.
        terms : str or list of str, optional
            The terms to cover. By default all are covered.
        seed : int
            The seed of the simulation that finds the critical value.

        Returns
        -------
        pandas.DataFrame
            As `tidy` gives, with the wider intervals and without p-values.
        """
        chosen = self._positions(self.terms if terms is None else column_names(terms, "terms"))
        critical = critical_value(level, self._degrees)
        errors = self._errors()
        live = chosen[(errors[chosen] > 0) & ~(self._unbounded | np.isinf(errors))[chosen]]
        if len(live) > 1:
            # One Gaussian multiplier per cluster gives exactly a draw from N(0, vcov).
            correlation = self._block(live) / np.outer(errors[live], errors[live])
            spectrum, axes = np.linalg.eigh(correlation)
            rng = np.random.default_rng(whole_number("seed", seed, 0))
            draws = rng.standard_normal((_BAND_DRAWS, len(live))) * np.sqrt(spectrum.clip(0))
            largest = np.quantile(np.abs(draws @ axes.T).max(axis=1), level)
            critical = np.maximum(critical, special.stdtrit(self._degrees, special.ndtr(largest)))
        return self._table(critical).iloc[chosen].drop(columns="p_value")

    def _positions(self, terms: Sequence[str]) -> Ints:
        unknown = [term for term in terms if term not in self.terms]
        if unknown:
            raise DataError(
                f"There is no term {listing(unknown)}. The terms are {listing(self.terms, 12)}."
            )
        return np.array([self.terms.index(term) for term in terms], dtype=int)

    def _errors(self) -> Floats:
        """With robust sets, the errors that would give 95% intervals of their length."""
        if self._curves is None:
            return np.sqrt(self._vcov.diagonal().clip(0))
        critical = critical_value(0.95, self._degrees)
        low, high = hull(self._values, self._curves, critical)
        return (high - low) / (2 * critical)

    def _block(self, terms: Ints) -> Floats:
        block = (
            self._vcov.block(terms)
            if isinstance(self._vcov, Factored)
            else self._vcov[np.ix_(terms, terms)]
        )
        if self._curves is None:
            return block
        scale = self._errors()[terms] / np.sqrt(block.diagonal().clip(1e-300))
        scale[np.isinf(scale)] = np.nan
        return block * scale * scale[:, None]

    def _table(self, critical: Floats) -> pd.DataFrame:
        errors, unbounded = self._errors(), self._unbounded
        low: Floats
        high: Floats
        if self._curves is None:
            low, high = self._values - critical * errors, self._values + critical * errors
            with np.errstate(divide="ignore", invalid="ignore"):
                t = np.where((self._values == 0) & (errors == 0), 0, np.abs(self._values) / errors)
        else:
            low, high = hull(self._values, self._curves, critical)
            t = distance_from_zero(self._values, self._curves)
        columns = {
            "estimate": self._values,
            "std_error": np.where(np.isnan(errors) & unbounded, np.inf, errors),
            "conf_low": np.where(unbounded, -np.inf, low),
            "conf_high": np.where(unbounded, np.inf, high),
            "p_value": np.where(unbounded, np.nan, 2 * special.stdtr(self._degrees, -t)),
        }
        if self._labels is not None:
            columns |= {name: column.array for name, column in self._labels.items()}
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"), copy=True)

    def _remarks(self) -> list[str]:
        """Sentences that a display shows between the table and the notes."""
        return []

    def _meanings(self) -> dict[str, str]:
        """Words for the terms whose names are ours, and say little to a reader."""
        return {}

    def __repr__(self) -> str:
        table = formatted(self.tidy()).to_string(index_names=False, max_rows=_MOST_ROWS)
        after = [*self._remarks(), *(f"Note: {note}" for note in self.notes)]
        heading = [self.title, wrapped(f"{self.sample}; 95% intervals", "")]
        return "\n".join([*heading, "", table, *([""] if after else []), *map(wrapped, after)])

    def _repr_html_(self) -> str:
        shown = formatted(in_words(self))
        with pd.option_context("display.max_colwidth", None):
            table = shown.to_html(index_names=False, border=0, max_rows=_MOST_ROWS)
        remarks = "".join(f"<p>{html.escape(line)}</p>" for line in self._remarks())
        notes = "".join(f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading a "$" in a user's label as a formula.
        return (
            '<div class="surrokit-estimate tex2jax_ignore mathjax_ignore" style="max-width:52em">'
            f"<p><b>{html.escape(self.title)}</b><br>{html.escape(self.sample)}; 95% intervals</p>"
            f"{table}{remarks}{notes}</div>"
        )


def new_estimate(
    terms: Iterable[str],
    values: ArrayLike,
    vcov: Floats | float | Factored,
    degrees: float | Floats,
    title: str,
    sample: str,
    notes: Iterable[str] = (),
    labels: pd.DataFrame | None = None,
    unbounded: Mask | bool = False,
) -> Estimate:
    """Terms are bounded, unless they have no value or are marked `unbounded`."""
    values = np.atleast_1d(np.asarray(values, dtype=float))
    return Estimate(
        terms=tuple(terms),
        title=title,
        sample=sample,
        notes=tuple(notes),
        _values=values,
        _vcov=vcov if isinstance(vcov, Factored) else np.atleast_2d(vcov),
        _degrees=np.broadcast_to(degrees, values.shape).astype(float),
        _unbounded=~np.isfinite(values) | unbounded,
        _labels=labels,
    )


def estimate_fields(estimate: Estimate, **changes: object) -> dict[str, Any]:
    """The arguments that make this Estimate, for building another result around it."""
    return {part.name: getattr(estimate, part.name) for part in fields(Estimate)} | changes


def in_brief(estimate: Estimate, term: str, beside: Estimate | None = None) -> str:
    """One term for a sentence, as "0.14 (0.09 to 0.19)", with the decimals of its own table or of
    the one that it stands `beside`."""
    tidy = estimate.tidy()
    return with_interval(tidy.loc[term], tidy if beside is None else beside.tidy())


def in_words(estimate: Estimate, level: float = 0.95) -> pd.DataFrame:
    """`tidy()` with each row named in words. Where that changes a name, a column keeps the term."""
    tidy, words = estimate.tidy(level), estimate._meanings()
    return tidy.assign(term=tidy.index).rename(index=words) if words else tidy


def term_parts(term: str) -> tuple[str, str]:
    """The kind and the labels of a term that we named, as in "kind[labels]"."""
    kind, _, labels = term.partition("[")
    return kind, labels.removesuffix("]")


def meanings(estimate: Estimate) -> dict[str, str]:
    """Words for the terms whose names are ours."""
    return estimate._meanings()


def subset(estimate: Estimate, positions: Ints) -> Estimate:
    return Estimate(
        terms=tuple(estimate.terms[i] for i in positions),
        title=estimate.title,
        sample=estimate.sample,
        notes=estimate._notes,
        _values=estimate._values[positions],
        _vcov=estimate._block(positions),
        _degrees=estimate._degrees[positions],
        _unbounded=estimate._unbounded[positions],
        _labels=None if estimate._labels is None else estimate._labels.iloc[positions],
        _curves=None if estimate._curves is None else estimate._curves[positions],
    )


def remarks(estimate: Estimate) -> list[str]:
    """The sentences that its display shows between the table and the notes."""
    return estimate._remarks()


def combined(
    source: Estimate,
    weights: Floats | Mask,
    names: Sequence[str],
    labels: pd.DataFrame | None,
    title: str,
) -> Estimate:
    """Each row of `weights` times the terms, which all have the same degrees of freedom."""
    vcov = Factored.of(weights.astype(float), source.vcov().to_numpy())
    unbounded = (weights != 0) @ source._unbounded
    values, degrees = weights @ source._values, source._degrees[0]
    return new_estimate(
        names, values, vcov, degrees, title, source.sample, source._notes, labels, unbounded
    )


def curves_of(estimate: Estimate) -> Floats:
    """A copy of each term's set, as `quadratics.hull` takes it. A t interval's is flat."""
    if estimate._curves is not None:
        return estimate._curves.copy()
    flat = np.zeros((len(estimate.terms), 2))
    return np.column_stack([estimate._values, estimate._errors() ** 2, flat])


def allowing_for(estimate: Estimate, biases: Floats) -> Estimate:
    """With intervals that also hold if the estimates are off by a row of `biases`.

    A variance of se^2 + bias^2 covers at least 94% if that bias is the true one or is absent.
    """
    everything = np.arange(len(estimate.terms))
    return replace(estimate, _vcov=estimate._block(everything) + biases.T @ biases)
