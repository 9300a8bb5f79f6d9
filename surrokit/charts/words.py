"""Results as a reader should see them: terms in the user's own words, and numbers as text."""

import pandas as pd

from surrokit.core.inference.display import (
    format_column as format_column,
    format_table,
    to_precision as to_precision,
    with_interval as with_interval,
)
from surrokit.core.inference.estimate import (
    Estimate,
    caution_label as caution_label,
    cautions_of as cautions_of,
    in_brief as in_brief,
    meanings,
)


def term_words(result: Estimate) -> dict[str, str]:
    """What each term stands for. A term that is the user's own name stays as it is."""
    return {term: term for term in result.terms} | meanings(result)


def shown_table(result: Estimate, level: float = 0.95) -> pd.DataFrame:
    """`tidy()` as text, with its terms in words."""
    return format_table(result.tidy(level)).rename(index=term_words(result))
