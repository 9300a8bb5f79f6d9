"""The remotely sensed variable, in any of its forms, as features; and where its units lie."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.inputs.table import (
    Table,
    finite_matrix,
    is_nested,
    refuse_other_order,
    same_length,
)
from surrokit.core.learning.linear import principal_axes
from surrokit.core.matrices import standardize
from surrokit.core.runtime.cautions import Caution, collect
from surrokit.core.runtime.errors import DataError, column_names
from surrokit.core.types import Columns, Floats, Frame, Mask, Transformer

if TYPE_CHECKING:
    from surrokit.images import Images
    from surrokit.images.places.shapes import Places

# Column names, or an array or frame with a row for each of the table's.
Values: TypeAlias = Columns | ArrayLike | Frame
# Those, or images in any of the forms that sk.images.Images takes.
Rsv: TypeAlias = Values | Iterable[object]

# The default embedding's width. Where no learner reads it, it only serves the diagnostics.
_FEATURES, _DIAGNOSTIC_FEATURES = 1024, 128
_COMPONENTS = 3
# A table without a column of such a name needs none of the code for places.
_MAY_HOLD_SHAPES = re.compile("geo|wkt", re.IGNORECASE)
# How sk.images.summaries names a band's level at a step in time.
_STEP = re.compile(r"(.+_(?:mean|median|min|max|sum|p\d+))_(\d+)")


@dataclass(frozen=True, eq=False)
class Signal:
    """One period's features and images, with a row for each row of the table.

    Gaps, rows not in use and empty images hold NaN. `gaps` has the missing shares of each embedded
    image's parts.
    """

    features: Floats | None = None
    images: "Images | None" = None
    gaps: Floats | None = None
    cautions: tuple[Caution, ...] = ()  # from reading the images, so that a refit says them too

    def is_empty(self, used: Mask) -> Mask:
        """For each row, whether it is in use and its image has no usable pixel."""
        if self.images is None or self.features is None:
            return np.zeros_like(used)
        return used & ~np.isfinite(self.features).all(axis=1)

    def principal_components(self) -> Floats | None:
        """The first few principal components of the standardised features, each of variance 1."""
        if self.features is None:
            return None
        narrow = self.features.shape[1] <= 64
        x = standardize(self.features, np.float64 if narrow else np.float32)
        variances, axes = principal_axes(x, 64 if narrow else 12, passes=1 if narrow else 4)
        axes = axes[:, :_COMPONENTS][:, variances[:_COMPONENTS] > 1e-6]
        return standardize(x @ (axes * np.where(axes.sum(axis=0) < 0, -1, 1).astype(x.dtype)))


def read_signal(table: Table, rsv: Rsv | None, used: Mask, embedder: Transformer | None) -> Signal:
    """Check `rsv` quickly, without reading any image."""
    if rsv is None:
        return Signal()
    if _are_names(rsv, table):
        names = column_names(cast(Columns, rsv), "rsv")
        first = table.raw(names[0], "rsv")
        # One column may hold each unit's image, its path, or its whole embedding.
        if len(names) == 1 and (is_nested(first) or _are_images(first.dropna())):
            missing = first.isna().to_numpy() & (used | is_nested(first))
            table.refuse_missing(missing, names[0], "rsv")
            rsv = first.tolist()
    if _are_images(rsv):
        from surrokit.images.sources.collection import as_images

        images = as_images(rsv)
        same_length(len(images), table, "rsv")
        if isinstance(rsv, pd.Series) or hasattr(rsv, "status"):
            index = cast(pd.Series, getattr(rsv, "status", rsv)).index
            refuse_other_order(index, table.index, "rsv")
        return Signal(images=images)
    if embedder is not None:
        raise DataError("embedder is for images, but rsv holds features. Leave embedder out.")
    return Signal(features=columns_or_values(table, rsv, "rsv", used, gaps=True))


def columns_or_values(
    table: Table, given: Rsv, role: str, used: Mask, gaps: bool = False
) -> Floats:
    if _are_names(given, table):
        return table.matrix(cast(Columns, given), role, used, gaps)
    return finite_matrix(given, role, table, used, gaps)


def _are_names(given: Rsv, table: Table) -> bool:
    if isinstance(given, str | pd.Index):
        return True
    if not isinstance(given, list | tuple | range | np.ndarray) or not len(given):
        return False
    if np.isscalar(given[0]) and len(given) != len(table) and given[0] in table.names:
        return not isinstance(given, np.ndarray) or isinstance(given[0], str)
    return isinstance(given[0], str) and not _are_images(given)


def _are_images(given: Rsv) -> bool:
    if isinstance(given, np.ndarray) and given.ndim == 2:  # features need none of the image code
        return False
    from surrokit.images.sources.collection import looks_like_images

    return looks_like_images(given)


def embed(
    signal: Signal, used: Mask, embedder: Transformer | None, learn: bool, seed: int
) -> Signal:
    """Add the images' features, by `embedder` or else MOSAIKS. An unfitted embedder is copied."""
    if signal.images is None:
        return signal
    from surrokit.images import Mosaiks
    from surrokit.images.embedding.embedder import embed_with

    if embedder is None:
        embedder = Mosaiks(_FEATURES if learn else _DIAGNOSTIC_FEATURES, seed)
    if isinstance(embedder, type | str | os.PathLike) or not hasattr(embedder, "transform"):
        raise DataError(
            "embedder must be a scikit-learn transformer, such as sk.images.Mosaiks(); "
            f"got {embedder!r}."
        )
    with collect() as cautions:
        output = embed_with(embedder, signal.images[used])
    embedded, gaps = output.features, np.zeros((len(used), output.gaps.shape[1]))
    gaps[used] = output.gaps
    if not used.all():
        spread = np.full((len(used), embedded.shape[1]), np.nan, np.result_type(embedded, "f4"))
        spread[used], embedded = embedded, spread
    return Signal(embedded, signal.images, gaps, tuple(cautions))


@dataclass(frozen=True, eq=False)
class Ground:
    """Where a fit's units lie, and how they look over time. It is not saved.

    `shapes` is the data's column of them, with its CRS. `steps` has each feature's band and step in
    time, by its column in `features`.
    """

    shapes: tuple[pd.DataFrame, object] | None = None
    images: "Images | None" = None
    steps: tuple[tuple[int, str, int], ...] = ()
    features: Floats | None = None

    @classmethod
    def of(cls, table: Table, rsv: object, signal: Signal) -> Self:
        shapes, steps = None, []
        if table.geometry or any(_MAY_HOLD_SHAPES.search(str(name)) for name in table.names):
            from surrokit.images.places.shapes import copy_shapes

            with suppress(DataError):  # nobody asked for this column, so it may be anything
                shapes = copy_shapes(table)
        names = getattr(rsv, "columns", rsv)
        if signal.images is None and isinstance(names, list | tuple | pd.Index):
            found = [isinstance(name, str) and _STEP.fullmatch(name) for name in names]
            steps = [(k, match[1], int(match[2])) for k, match in enumerate(found) if match]
        return cls(shapes, signal.images, (*steps,), signal.features if steps else None)

    @cached_property
    def places(self) -> "Places | None":
        """The data's shapes, or else the places where its chips were cut."""
        from surrokit.images.places.chips import origin_of
        from surrokit.images.places.shapes import read_places

        if self.shapes is not None:
            return read_places(self.shapes[0], "longitude", "latitude", self.shapes[1])
        return origin_of(self.images)[1]

    @property
    def imagery(self) -> object:
        from surrokit.images.places.chips import origin_of

        return origin_of(self.images)[0]

    def centres(self) -> dict[str, Floats]:
        """The places' coordinates, or nothing if they cannot be read. A map then says why."""
        if self.shapes is not None or self.images is not None:
            with suppress(DataError, ImportError):
                if self.places is not None:
                    return dict(zip(("longitude", "latitude"), self.places.degrees(), strict=True))
        return {}

    def series(self, position: int) -> pd.DataFrame:
        """One unit's features, with a row for each step in time and a column for each band."""
        if self.features is None:
            return pd.DataFrame()
        columns, bands, steps = zip(*self.steps, strict=True)
        index = pd.MultiIndex.from_arrays([steps, bands])
        return pd.Series(self.features[position, np.array(columns)], index).unstack()
