"""The result that every estimator returns: a record of inference, with names and a printout."""

import html
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from surrokit.core.inference.display import format_table, with_interval, wrap_paragraph
from surrokit.core.inference.record import Finding, Inference
from surrokit.core.runtime.cautions import Caution
from surrokit.core.runtime.errors import DataError, column_names, listing, whole_number
from surrokit.core.types import Floats, Ints, Mask

Result = TypeVar("Result", bound="Estimate")

_MOST_ROWS = 60
_STYLES = {
    "Warning": "border-left:4px solid #e69f00;background:#e69f0022;padding:.4em .8em",
    "Note": "opacity:.8;font-size:92%",
}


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
    """

    terms: tuple[str, ...]
    title: str
    sample: str
    _inference: Inference
    # Further columns that say what each term is, such as its period.
    _labels: pd.DataFrame | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of every caution that was raised on the way to this result."""
        return tuple(map(str, self._inference.cautions))

    @property
    def codes(self) -> tuple[str | None, ...]:
        """The code of each note, such as "few-clusters". See docs/cautions.md.

        The code is None for a note from a saved file that recorded no codes.
        """
        return tuple(one.code for one in self._inference.cautions)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the notes that call for action. The others are routine."""
        return tuple(str(one) for one in self._inference.cautions if one.warns)

    @property
    def allowances(self) -> dict[str, str]:
        """Why intervals are not the estimate plus or minus t standard errors, as a dict.

        It has a sentence for each reason, under a short name. It is empty if sampling error is all
        that the intervals allow for.
        """
        reasons: dict[str, tuple[str, Mask]] = {}
        for name, reason, terms in self._inference.departures():
            reasons[name] = reason, terms | reasons.get(name, ("", False))[1]
        sentences = {}
        for name, (reason, terms) in reasons.items():
            some = f" for {listing(np.array(self.terms, object)[terms], 3)}" * (not terms.all())
            noun, verb, be = ("intervals", "allow", "are")
            if terms.sum() == 1:
                noun, verb, be = "interval", "allows", "is"
            verb = f"{be} unbounded, to allow" if self._inference.unbounded[terms].all() else verb
            sentences[name] = f"The {noun}{some} {verb} for {reason}."
        return sentences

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
            has infinite ends. std_error is sampling error alone, so where there are `allowances`,
            the interval and the p-value do not follow from it. Some results add columns that
            describe each term, such as its period.
        """
        return self._table(*self._inference.interval(level))

    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, from sampling alone and without `allowances`.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each term.
        """
        index = pd.Index(self.terms, name="term")
        return pd.DataFrame(self._inference.covariance(), index=index, columns=index)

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
        row = np.zeros((1, len(self.terms)))
        row[0, used] = given
        return combine_terms(self, row, [name], f"Contrast. {self.title}")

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
        ends = self._inference.joint_band(level, chosen, whole_number("seed", seed, 0))
        return self._table(*ends).iloc[chosen].drop(columns="p_value")

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """With the hooks that follow, this lets maketables set a result beside other packages'."""
        table = self.tidy().iloc[:, :5].set_axis(["b", "se", "ci95l", "ci95u", "p"], axis=1)
        errors = table["se"].mask(self._inference.unbounded, np.inf)
        return table.assign(se=errors, t=table["b"] / errors)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._footer())

    def __maketables_stat__(self, key: str) -> object:
        return self._footer().get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(getattr(self, "outcome", ""))

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(getattr(self, "_absorbed", ()))

    def _footer(self) -> dict[str, str]:
        """The rows under a table of maketables. It hides intervals, and escapes nothing."""
        ends, counts = format_table(self.tidy()), re.findall(r"\d[\d,]*", self.sample)
        rows = {"N": "".join(counts[:1])}
        for term in wider_terms(self):
            label = f"95 percent interval of {term}".replace("_", " ")
            rows[label] = f"[{ends.conf_low[term]}, {ends.conf_high[term]}]"
        return rows | first_stages(self)

    def _positions(self, terms: Sequence[str]) -> Ints:
        unknown = [term for term in terms if term not in self.terms]
        if unknown:
            raise DataError(
                f"There is no term {listing(unknown)}. The terms are {listing(self.terms, 12)}."
            )
        return np.array([self.terms.index(term) for term in terms], dtype=int)

    def _table(self, low: Floats, high: Floats) -> pd.DataFrame:
        record = self._inference
        errors = np.where(np.isnan(record.std_errors) & np.isinf(high), np.inf, record.std_errors)
        columns = {"estimate": record.values, "std_error": errors}
        columns |= {"conf_low": low, "conf_high": high, "p_value": record.p_values}
        if self._labels is not None:
            columns |= {name: column.array for name, column in self._labels.items()}
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"), copy=True)

    def _answer(self) -> str:
        """The finding in a sentence, where the table alone would not make it plain."""
        return ""

    def _remarks(self) -> list[str]:
        """Sentences that help to read the table."""
        return []

    def _meanings(self) -> dict[str, str]:
        """Words for the terms whose names are ours, and say little to a reader."""
        return {}

    def _paragraphs(self) -> list[list[tuple[str, str]]]:
        """What follows the table, in groups. Each paragraph has a label or none, and its text."""
        cautions = self._inference.cautions
        return [
            [("", f"{self.sample}; 95% intervals"), *(("", s) for s in self.allowances.values())],
            [(caution_label(one), one) for one in cautions if one.warns],
            [("", remark) for remark in self._remarks()],
            [(caution_label(one), one) for one in cautions if not one.warns],
        ]

    def __repr__(self) -> str:
        table = format_table(self.tidy()).to_string(index_names=False, max_rows=_MOST_ROWS)
        heading = f"{self.title}\n{wrap_paragraph(self._answer(), '')}".strip()
        groups = [
            "\n".join(wrap_paragraph(f"{label} {text}".lstrip()) for label, text in group)
            for group in self._paragraphs()
        ]
        return "\n\n".join(part for part in (heading, table, *groups) if part)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            shown = format_table(in_words(self))
            table = shown.to_html(index_names=False, border=0, max_rows=_MOST_ROWS)
        after = "".join(
            f'<p style="{_STYLES[label.split()[0].rstrip(":")]}"><b>{html.escape(label)}</b> '
            f"{html.escape(text)}</p>"
            if label
            else f"<p>{html.escape(text)}</p>"
            for group in self._paragraphs()
            for label, text in group
        )
        answer = f"<br>{html.escape(text)}" if (text := self._answer()) else ""
        # The classes keep MathJax from reading a "$" in a user's label as a formula.
        return (
            '<div class="surrokit-estimate tex2jax_ignore mathjax_ignore" style="max-width:52em">'
            f"<p><b>{html.escape(self.title)}</b>{answer}</p>{table}{after}</div>"
        )


def cautions_of(estimate: Estimate) -> list[Caution]:
    """A result's warnings, and then its routine notes."""
    return sorted(estimate._inference.cautions, key=lambda one: not one.warns)


def caution_label(one: Caution) -> str:
    """What stands before a caution in every display, as in "Warning [few-clusters]:"."""
    return ("Warning" if one.warns else "Note") + f" [{one.code}]" * bool(one.code) + ":"


def make_estimate(
    terms: Iterable[str],
    inference: Inference,
    title: str,
    sample: str,
    labels: pd.DataFrame | None = None,
) -> Estimate:
    return Estimate(
        terms=tuple(terms), title=title, sample=sample, _inference=inference, _labels=labels
    )


def estimate_fields(estimate: Estimate, **changes: object) -> dict[str, Any]:
    """The arguments that make this Estimate, for building another result around it."""
    return {part.name: getattr(estimate, part.name) for part in fields(Estimate)} | changes


def with_findings(estimate: Result, findings: Iterable[Finding]) -> Result:
    """The same result, with what checks found."""
    return replace(estimate, _inference=estimate._inference.add(findings))


def subset(estimate: Estimate, positions: Ints) -> Estimate:
    """Some of the terms, as a plain Estimate."""
    labels = None if estimate._labels is None else estimate._labels.iloc[positions]
    terms, record = [estimate.terms[i] for i in positions], estimate._inference.select(positions)
    return make_estimate(terms, record, estimate.title, estimate.sample, labels)


def combine_terms(
    source: Estimate,
    weights: Floats | Mask,
    names: Iterable[str],
    title: str,
    labels: pd.DataFrame | None = None,
) -> Estimate:
    """A term for each row of `weights`, which is that weighted sum of the source's terms."""
    return make_estimate(names, source._inference.combine(weights), title, source.sample, labels)


def in_brief(estimate: Estimate, term: str, beside: Estimate | None = None) -> str:
    """One term for a sentence, as "0.14 (0.09 to 0.19)", with the decimals of its own table or of
    the one that it stands `beside`."""
    tidy = estimate.tidy()
    return with_interval(tidy.loc[term], tidy if beside is None else beside.tidy())


def in_words(estimate: Estimate, level: float = 0.95) -> pd.DataFrame:
    """`tidy()` with each row named in words. Where that changes a name, a column keeps the term."""
    tidy, words = estimate.tidy(level), estimate._meanings()
    return tidy.assign(term=tidy.index).rename(index=words) if words else tidy


def wider_terms(estimate: Estimate) -> list[str]:
    """The terms whose interval a reader could not work out from the standard error."""
    record = estimate._inference
    wider = np.any([terms for *_, terms in record.departures()], axis=0) & ~record.unbounded
    return [estimate.terms[i] for i in np.flatnonzero(wider)]


def first_stages(estimate: Estimate) -> dict[str, str]:
    """The weakest first-stage F of a remote outcome's signal, and of any instrument, as text."""

    def least_f(result: Estimate | None, terms: str) -> float | None:
        rows = [] if result is None else result.tidy().filter(regex=terms, axis=0).to_numpy()
        return min((np.nan_to_num(b / max(se, 1e-100)) ** 2 for b, se, *_ in rows), default=None)

    signal = least_f(getattr(estimate, "relevance", None), "^relevance")
    take_up = None if signal is None else least_f(estimate, "^take_up")
    found = {"signal": signal, "instrument": getattr(estimate, "first_stage_f", take_up)}
    return {
        f"First-stage F of the {what}": f"{f:,.1f}" if f < 1e6 else "over 1,000,000"
        for what, f in found.items()
        if f is not None
    }


def term_parts(term: str) -> tuple[str, str]:
    """The kind and the labels of a term that we named, as in "kind[labels]"."""
    kind, _, labels = term.partition("[")
    return kind, labels.removesuffix("]")


def meanings(estimate: Estimate) -> dict[str, str]:
    """Words for the terms whose names are ours."""
    return estimate._meanings()


def remarks(estimate: Estimate) -> list[str]:
    """The sentences that its display adds to the table, apart from allowances and cautions."""
    return [text for text in (estimate._answer(), *estimate._remarks()) if text]


def inference_of(estimate: Estimate) -> Inference:
    return estimate._inference
