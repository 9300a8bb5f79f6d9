"""`sk.table`: several results side by side, for a paper."""

import html
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, product
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from surrokit.charts import latex
from surrokit.core.inference.display import precision_of, to_precision
from surrokit.core.inference.estimate import (
    Estimate,
    first_stages,
    inference_of,
    meanings,
    subset,
    term_parts,
    wider_terms,
)
from surrokit.core.runtime import errors
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Columns

Format = Literal["frame", "markdown", "latex"]
Show = Literal["std_error", "interval"]
Results = Mapping[str, Estimate] | Sequence[Estimate] | Estimate

# For a row whose columns are about different treatments or outcomes.
_IN_GENERAL = {
    "ate": "Average treatment effect",
    "late": "Effect on compliers",
    "att": "Effect on the treated",
    "itt": "Intention to treat",
    "take_up": "Effect on take-up",
    "mean_treated": "Treated mean",
    "mean_control": "Control mean",
}
_COMPARISONS = {"Common practice": "common_practice", "Labels alone": "benchmark"}
_EXPLAINED = {
    "Common practice": "Common practice takes the predictions for measured outcomes.",
    "Labels alone": "The labels alone are valid only if they were drawn at random from the study.",
}
# In the order of a table's rows: each count's label, and the words that follow it in `sample`.
_OWN = {
    "Units in the experiment": "experimental",
    "Rows": "rows",
    "Labelled units": "labelled units",
    "Units": "(?:weighted )?units?(?! per)",
    "Units per arm": "units per arm",
    "Windows": "(?:weighted )?windows?",
    "Dates": "dates",
    "Units in the history": "past units",
    "Windows in the history": "stretches",
    "Cells": "cells?",
    "Treated arms": "treated arms",
    "Experiments": "experiments?",
    "Clusters": "clusters",
    "Blocks": "blocks?",
    "Periods": r"periods?(?!, after)",
}
# For the earlier data that an index or a set of weights was fitted on.
_PAST = {
    "Units in the history": "(?:past )?units",
    "Windows in the history": "stretches",
    "Clusters in the history": "clusters",
    "Past cells": "cells?",
    "Past experiments": "experiments?",
}


def table(
    results: Results,
    format: Format = "frame",
    *,
    terms: Columns | None = None,
    show: Show = "std_error",
    level: float = 0.95,
    digits: int | None = None,
    sizes: bool = True,
    comparisons: bool = True,
) -> Any:
    """Set several results side by side, as in a paper, with one column for each.

    Parameters
    ----------
    results : dict, list or one result
        The results to show. A dict's keys name the columns. Otherwise they are numbered.
    format : {"frame", "markdown", "latex"}
        "frame" gives a pandas DataFrame. The LaTeX needs the package booktabs.
        A frame is indexed by term, and the other two name their rows in words.
    terms : str or list of str, optional
        The terms to show, in this order. By default all are shown.
    show : {"std_error", "interval"}
        What stands under each estimate. A term whose interval has `allowances` gets both.
    level : float
        The confidence level of the intervals.
    digits : int, optional
        The number of decimal places. By default there are enough to show two digits of the standard
        error.
    sizes : bool
        Whether the last rows give the sample sizes, such as the numbers of units and clusters.
    comparisons : bool
        Whether a remote outcome has rows for common practice, the labels alone and the
        first-stage F.

    Returns
    -------
    pandas.DataFrame or str
        The table. The results' notes follow it, or are in the frame's ``attrs["notes"]``.

    References
    ----------
    docs/results.md, under "Tables and reports".

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(500).experiments
    >>> proxy = sk.proxy_metric(tests, outcome="outcome", surrogates="s1")
    >>> fits = {"Corrected": proxy, "Naive": proxy.refit(method="naive")}
    >>> print(sk.table(fits, digits=2))
                          Corrected   Naive
    term
    s1          estimate      -0.41   -0.19
                std_error    (0.03)  (0.01)
    Experiments count           500     500
    """
    errors.one_of("format", format, get_args(Format))
    errors.one_of("show", show, get_args(Show))
    digits = None if digits is None else errors.whole_number("digits", digits, 0)
    named = _name_results(results)
    tables = {name: result.tidy(level).iloc[:, :5] for name, result in named.items()}
    known = list(dict.fromkeys(term for result in named.values() for term in result.terms))
    chosen = known if terms is None else errors.column_names(terms, "terms")
    if unknown := [term for term in chosen if term not in known]:
        raise DataError(
            f"No result has the term {listing(unknown)}. They have {listing(known, 12)}."
        )
    wider = {term for result in named.values() for term in wider_terms(result)}
    words, beside = _row_names(list(named.values())), {}
    compared = named if errors.flag("comparisons", comparisons) else {}
    for name, label, term, other in _comparisons(compared, chosen):
        beside[row := f"{label}: {term}"] = label
        tables[name].loc[row], words[row] = other.tidy(level).loc[term], f"{label}: {words[term]}"
        wider |= {row} if term in wider_terms(other) else set()
    words |= {row: label for row, label in beside.items() if [*beside.values()].count(label) == 1}
    lines = [
        (term, kind)
        for term in (*chosen, *beside)
        for kind in dict.fromkeys(["estimate", show, *["interval"] * (term in wider)])
    ]
    index = pd.MultiIndex.from_tuples(lines, names=["term", ""])
    cells = {name: [_cell(tidy, *line, digits) for line in lines] for name, tidy in tables.items()}
    frame = pd.DataFrame(cells, index)
    notes = ["Standard errors in parentheses."] * (show == "std_error")
    notes += [f"{100 * level:g}% intervals in brackets."] * ("interval" in index.levels[1])
    notes += [text for label, text in _EXPLAINED.items() if label in beside.values()]
    notes += [_footnote(name, result, chosen) for name, result in named.items()]
    stages = _lines([first_stages(result) for result in compared.values()])
    sized = named.values() if errors.flag("sizes", sizes) else ()
    counts = stages | _lines([_sizes(result) for result in sized], _OWN | _PAST)
    if format == "frame":
        lines += [(label, "statistic" if label in stages else "count") for label in counts]
        index = pd.MultiIndex.from_tuples(lines, names=index.names)
        frame = pd.DataFrame([*frame.to_numpy(), *counts.values()], index, frame.columns)
        frame.attrs["notes"] = notes
        return frame
    rows = [["", *map(str, named)]]
    for (term, kind), line in zip(index, frame.to_numpy(), strict=True):
        rows.append([words[term] * (kind == "estimate"), *line])
    last = [[label, *line] for label, line in counts.items()]
    return _markdown(rows + last, notes) if format == "markdown" else _latex(rows, last, notes)


def _comparisons(
    named: Mapping[str, Estimate], terms: list[str]
) -> Iterator[tuple[str, str, str, Estimate]]:
    """Each column's other estimates of its effects, unless they have a column of their own."""
    for (label, member), term, (name, result) in product(
        _COMPARISONS.items(), terms, named.items()
    ):
        other = getattr(result, member, None)
        effects = set(getattr(result, "effects", ())) & set(terms) or result.terms
        if other and other not in named.values() and term in effects and term in other.terms:
            yield name, label, term, other


def _lines(each: list[dict[str, str]], order: Iterable[str] = ()) -> dict[str, list[str]]:
    """The rows at a table's foot, from each column's cells."""
    lines = {label: [cells.get(label, "") for cells in each] for label in chain(order, *each)}
    return {label: line for label, line in lines.items() if any(line)}


def _row_names(results: list[Estimate]) -> dict[str, str]:
    """Each term in the user's words, if all the results that have it mean the same by it."""
    said: dict[str, set[str]] = {}
    for result in results:
        words = meanings(result)
        for term in result.terms:
            said.setdefault(term, set()).add(words.get(term, term))

    def in_general(term: str) -> str:
        kind, labels = term_parts(term)
        return _IN_GENERAL[kind] + f" ({labels})" * bool(labels) if kind in _IN_GENERAL else term

    return {
        term: min(words) if len(words) == 1 else in_general(term) for term, words in said.items()
    }


def _name_results(results: Results) -> dict[str, Estimate]:
    if not isinstance(results, Mapping):
        fits: Sequence[Any] = results if isinstance(results, list | tuple) else [results]
        results = {f"({i})": fit for i, fit in enumerate(fits, 1)}
    strays = [type(fit).__name__ for fit in results.values() if not isinstance(fit, Estimate)]
    if strays or not results:
        raise DataError(
            f"table takes surrokit's results, in a dict or a list; got {listing(strays) or 'none'}."
        )
    return dict(results)


def _footnote(name: str, result: Estimate, terms: list[str]) -> str:
    result = subset(result, np.flatnonzero(np.isin(result.terms, terms)))
    cautions = [one.without_units for one in inference_of(result).cautions]
    return " ".join([f"{name}: {result.sample}.", *result.allowances.values(), *cautions])


def _cell(tidy: pd.DataFrame, term: str, kind: str, digits: int | None) -> str:
    if term not in tidy.index:
        return ""
    row = tidy.loc[term]
    error = np.fmax(precision_of(row), row.std_error)

    def text(value: float) -> str:
        return to_precision(value, error) if digits is None else f"{value:z.{digits}f}"

    if kind == "estimate":
        return text(row.estimate) if np.isfinite(row.estimate) else ""
    open_below, open_above = np.isinf(row.conf_low), np.isinf(row.conf_high)
    if kind == "interval" and open_below != open_above:
        low = "(unbounded" if open_below else f"[{text(row.conf_low)}"
        return f"{low}, " + ("unbounded)" if open_above else f"{text(row.conf_high)}]")
    if open_below or open_above:  # a standard error would pass for precision
        return "(unbounded)"
    if np.isnan(row.conf_high):
        return ""
    if kind == "std_error":
        return f"({text(row.std_error)})"
    return f"[{text(row.conf_low)}, {text(row.conf_high)}]"


def _markdown(rows: list[list[str]], notes: list[str]) -> str:
    def escape(text: str) -> str:
        plain = html.escape(" ".join(text.split()), quote=False)
        return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", plain)

    lines = ["| " + " | ".join(map(escape, row)) + " |" for row in rows]
    lines.insert(1, "| :-- |" + " --: |" * (len(rows[0]) - 1))
    return "\n".join([*lines, "", escape(" ".join(notes))]) + "\n"


def _latex(rows: list[list[str]], counts: list[list[str]], notes: list[str]) -> str:
    rows = rows + counts
    preamble = latex.preamble(" ".join(text for row in (*rows, notes) for text in row))
    head, *body = [[latex.escape(cell) for cell in row] for row in rows]
    body = [[row[0], *(re.sub(r"(?<!e)-(?=\d)", "$-$", cell) for cell in row[1:])] for row in body]
    first, *lines = [" & ".join(row) + r" \\" for row in (head, *body)]
    if counts:
        lines.insert(-len(counts), r"\midrule")
    columns = "l" + "c" * (len(head) - 1)
    top = [*preamble, rf"\begin{{tabular}}{{{columns}}}", r"\toprule", first, r"\midrule"]
    note = rf"{{\footnotesize {latex.escape(' '.join(notes))}\par}}"
    return "\n".join([*top, *lines, r"\bottomrule", r"\end{tabular}", "", note]) + "\n"


def _sizes(result: Estimate) -> dict[str, str]:
    """Each count that the result rests on, as text, by its label. They are read from its
    `sample`, the only record of them that every saved result has."""
    ours = result.sample.partition("; weighted by ")[0]  # a user's name follows
    parts = re.split(r"; (?:index|weights|bridge) from ", ours, maxsplit=1)
    return {
        label: found[1]
        for part, counts in zip(parts, (_OWN, _PAST), strict=False)
        for label, words in counts.items()
        if (found := re.search(rf"(\d[\d,]*) {words}\b", part))
    }
