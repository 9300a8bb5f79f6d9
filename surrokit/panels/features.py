"""Users' own blips, feature maps and treatments, as checked arrays."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.labels import yes_no
from surrokit.core.inputs.table import Table, as_pandas
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Frame
from surrokit.panels.equations import BlipFeatures
from surrokit.panels.panel import Panel

FrameFunction: TypeAlias = Callable[[pd.DataFrame], Any]
# From treatments to features. With a unit's number, all rows have that unit's state.
Dose: TypeAlias = Callable[[Floats, int | None], Floats]
# One value, one for each row, a matrix, or a mapping from treatments to those.
Treatments: TypeAlias = ArrayLike | Frame | Mapping[str, ArrayLike]


def call_on(frame: pd.DataFrame, function: FrameFunction, role: str) -> Any:
    """Call a user's function on a frame, and explain any failure in terms of its `role`."""
    try:
        return function(frame)
    except KeyError as error:
        raise DataError(
            f"{role} asked for {error}, which is not known before the treatment. It can read "
            f"{listing(frame.columns, 20)}."
        ) from error
    except (AttributeError, TypeError, ValueError) as error:
        raise DataError(
            f"{role} failed ({type(error).__name__}: {error}). It gets all units at once, as a "
            f"frame with the columns {listing(frame.columns, 20)}, where yes and no are 1.0 and "
            "0.0."
        ) from error


def feature_matrix(
    raw: ArrayLike | Frame | Mapping[str, ArrayLike], rows: int, role: str
) -> tuple[Floats, list[str]]:
    """What a user's function returned, as numbers with names."""
    raw = pd.DataFrame(dict(raw)) if isinstance(raw, Mapping) else raw
    raw = raw.to_frame() if isinstance(raw, pd.Series) and raw.name is not None else raw
    try:
        values = np.asarray(raw.toarray() if hasattr(raw, "toarray") else raw, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must return numbers ({error}).") from error
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != rows:
        raise DataError(
            f"{role} must return one row for each of the {rows:,} it is given; got shape "
            f"{values.shape}."
        )
    if not np.isfinite(values).all():
        raise DataError(
            f"{role} returned missing or infinite values. In a panel, lagged columns are missing "
            "where there is no earlier row: fill them with fillna."
        )
    names = getattr(raw, "columns", [f"feature {j + 1}" for j in range(values.shape[1])])
    return values, [str(name) for name in names]


def read_treatments(given: Treatments, encoding: Encoding, rows: int, noun: str) -> Floats:
    """Encode treatments that a user gave as a matrix with this many rows, one for each `noun`."""
    names = encoding.names
    if given is None:
        raise DataError(f"The policy gave None. It must give a value of {listing(names)}.")
    if isinstance(given, str) and not any(
        yes_no([given]) is not None if v.yes_no else given in (v.levels or ())
        for v in encoding.variables
    ):
        raise DataError(f"{given!r} is not a value of {listing(names)}. For no treatment, pass 0.")
    if isinstance(given := as_pandas(given), pd.DataFrame):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        values = np.asarray(given, dtype=object)
        if values.ndim == 2 and values.shape[1] == len(names):
            given = dict(zip(names, values.T, strict=True))
        elif values.ndim == 0 or (values.ndim == 1 and len(names) == 1):
            # A plain 0 means no treatment, even where the levels are named.
            given = {} if not values.ndim and given == 0 else dict.fromkeys(names, given)
        else:
            raise DataError(
                f"A policy for {listing(names)} needs a value of each for every {noun}: a dict of "
                f"lists, or {rows:,} rows of {len(names)} columns. Got shape {values.shape}."
            )
    if strays := [name for name in given if name not in names]:
        raise DataError(
            f"The policy sets {listing(strays)}, but the treatments are {listing(names)}."
        )
    columns = encoding.columns(np.zeros((rows, len(encoding.labels))))
    for name, value in given.items():
        if np.ndim(value) and np.shape(value) != (rows,):
            raise DataError(
                f"The policy needs one value of {name!r} for each of the {rows:,} {noun}s; "
                f"got {np.size(value):,}."
            )
        if np.any(pd.isna(value)):
            raise DataError(
                f"The policy gave no value of {name!r} for some {noun}s. If it reads an earlier "
                "row, that is missing in the first period: use fillna."
            )
        columns[name] = np.array(value, dtype=object) if np.ndim(value) else [value] * rows
    table = Table(pd.DataFrame(columns).infer_objects(), screened=False)
    return encoding.read(table, complete=True)


def factor_features(features: Dose, treatment: Floats) -> tuple[tuple[Floats, Floats] | None, bool]:
    """Each feature as an amount, which depends on the treatment alone, times a factor that is known
    before it; None if no feature has such a factor. Also whether some feature is no such product.
    """
    actual = features(treatment, None)
    amounts, factors = actual.copy(), np.ones(actual.shape)
    tangled = np.zeros(actual.shape[1], dtype=bool)
    for k, unit in enumerate(np.abs(actual).argmax(axis=0).tolist()):
        factor = features(np.tile(treatment[unit], (len(actual), 1)), None)[:, k]
        if np.allclose(factor, factor[0], rtol=1e-12, atol=0):
            continue
        doses = treatment[:, treatment[unit] != 0] / treatment[unit, treatment[unit] != 0]
        rounding = 1e-9 * abs(actual[unit, k])
        fits = [dose for dose in doses.T if np.allclose(dose * factor, actual[:, k], 0, rounding)]
        amount = fits[0] if fits else actual[:, k]
        with suppress(DataError), np.errstate(all="ignore"):  # it may need states that vary
            amount = amount if fits else features(treatment, unit)[:, k] / actual[unit, k]
        tangled[k] = not np.allclose(amount * factor, actual[:, k], 0, rounding)
        if not tangled[k]:
            amounts[:, k], factors[:, k] = amount, factor
    return ((amounts, factors) if (factors != 1).any() else None), bool(tangled.any())


def frame_features(
    function: FrameFunction, role: str, frame: pd.DataFrame, treatments: Encoding, given: Floats
) -> tuple[Floats, list[str]]:
    """The features of a frame's units under the `given` treatments, and their names."""
    raw = call_on(frame.assign(**treatments.columns(given)), function, role)
    return feature_matrix(raw, len(frame), role)


def dose_function(
    function: FrameFunction, role: str, frame: pd.DataFrame, treatments: Encoding, names: list[str]
) -> Dose:
    """From treatments to the features with these `names`, less those under no treatment."""

    def dose(given: Floats, unit: int | None) -> Floats:
        rows = frame if unit is None else frame.iloc[[unit] * len(frame)].set_axis(frame.index)
        both = [frame_features(function, role, rows, treatments, t) for t in (given, 0 * given)]
        if other := [later for _, later in both if len(later) != len(names)]:
            raise DataError(
                f"{role} must return the same features whatever the treatments are, but gave "
                f"{listing(names)} and then {listing(other[0]) or 'none'}. Write each indicator "
                "out, as in frame['arm'] == 'call', rather than with get_dummies."
            )
        return both[0][0] - both[1][0]

    return dose


def heterogeneity_basis(panel: Panel) -> Floats:
    """A constant and the heterogeneity variables. They are centred, so that a treatment's first
    coefficient is its average effect."""
    x = panel.baseline
    return np.column_stack([np.ones(len(x)), x - panel.within.mean(x)])


def blip_features(
    panel: Panel, t: int, blip: FrameFunction | None, planned: Floats | None = None
) -> tuple[BlipFeatures, list[str]]:
    """Period t's features, and the names of their doses. `planned` is the policy's treatment."""
    basis, treatment = heterogeneity_basis(panel), panel.treatment(t)
    encoding = panel.encodings["treatments"]
    if blip is None:
        return BlipFeatures(treatment, basis, 0.0 if planned is None else planned), encoding.labels
    state = panel.state(t)
    names = frame_features(blip, "blip", state, encoding, treatment)[1]
    dose = dose_function(blip, "blip", state, encoding, names)
    split, tangled = factor_features(dose, treatment)
    policy = 0.0 if planned is None else dose(planned, None)
    return BlipFeatures(dose(treatment, None), basis, policy, split=split, tangled=tangled), names
