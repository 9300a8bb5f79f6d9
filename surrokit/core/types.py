"""Names for the array and argument types that recur."""

import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Columns: TypeAlias = str | Sequence[str]
# A column of clusters. None lets the table show them, and False says that there are none.
Cluster: TypeAlias = str | Literal[False] | None
FilePath: TypeAlias = str | os.PathLike[str]
# What a cell of a column of units, arms or classes holds; and one of those, or several.
Label: TypeAlias = Hashable
Labels: TypeAlias = Label | Iterable[Label]


class Frame(Protocol):
    """A table of pandas, Polars, Arrow or another engine."""

    @property
    def columns(self) -> Any: ...


class Predictor(Protocol):
    """A scikit-learn regressor or classifier."""

    fit: Callable[..., Any]
    predict: Callable[..., Any]


class Transformer(Protocol):
    """A scikit-learn transformer, or anything else that maps rows to features."""

    @property
    def transform(self) -> Callable[..., Any]: ...


TableLike: TypeAlias = Frame | FilePath
