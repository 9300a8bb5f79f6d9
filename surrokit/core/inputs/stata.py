"""Stata files, with their value labels."""

import io
import struct
from collections import Counter
from collections.abc import Mapping

import pandas as pd

from surrokit.core.inputs.cells import Options
from surrokit.core.inputs.labels import mask_codes
from surrokit.core.inputs.suspects import LABELLED_CODES, label_codes
from surrokit.core.inputs.times import is_alphabetical, names_agree
from surrokit.core.runtime.errors import DataError

_MOST_LABELS = 200


def read_stata(content: bytes, options: Options) -> pd.DataFrame:
    """Read a Stata file. The user's codes for missing go first, since labels would hide them."""
    try:
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            frame = reader.read(convert_categoricals=False)
            # Only this field says which set of labels belongs to which column.
            sets = dict(zip(frame.columns, reader._lbllist, strict=True))
            labels = reader.value_labels()
    except (ValueError, struct.error, KeyError, StopIteration, EOFError) as error:
        raise DataError(f"it is damaged, cut short or not a Stata file ({error})") from error
    for name, key in sets.items():
        if key in labels and frame[name].dtype.kind in "if":
            column = frame[name]
            if options.missing and name not in options.text:
                column = mask_codes(column, options.missing)
            frame[name] = _apply_labels(column, labels[key])
            if hidden := _hidden_codes(column, frame[name]):
                frame.attrs.setdefault(LABELLED_CODES, {})[name] = hidden
    return frame


def _hidden_codes(numbers: pd.Series, labelled: pd.Series) -> dict[str, int]:
    """By its label, each number that looks like a code for "missing"."""
    if not isinstance(labelled.dtype, pd.CategoricalDtype):
        return {}
    codes = sorted(map(int, numbers.dropna().unique()))
    suspect = label_codes(codes, "any")
    return {n: c for n, c in zip(labelled.cat.categories, codes, strict=True) if c in suspect}


def _apply_labels(column: pd.Series, labels: Mapping[int, str]) -> pd.Series:
    """A category if every value has a label. 0/1 stays numbers: its labels would hide which is
    which. Only names of times that the codes would reverse, such as after and before, are kept."""
    codes = sorted(column.dropna().unique())
    if not 1 < len(codes) <= _MOST_LABELS or not set(codes) <= set(labels):
        return column
    uses = Counter(labels[code] for code in codes)
    names = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c:.0f})" for c in codes]
    if codes == [0, 1] and not (is_alphabetical(names) and names_agree(names) is False):
        return column
    category = pd.Categorical(column, codes, ordered=True).rename_categories(names)
    return pd.Series(category, column.index)
