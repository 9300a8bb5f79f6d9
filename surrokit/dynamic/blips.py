"""A period's blip: the features of history and treatment whose weights are its effect."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.errors import DataError, listing
from surrokit.core.types import Floats
from surrokit.dynamic.panel import Panel
from surrokit.dynamic.solve import Block

Blip = Callable[[pd.DataFrame], Any]


def heterogeneity_basis(panel: Panel) -> Floats:
    """Centred, so that a treatment's first coefficient is its average effect."""
    return np.column_stack([np.ones(len(panel)), panel.baseline - panel.baseline.mean(axis=0)])


def block(
    panel: Panel, t: int, blip: Blip | None, planned: Floats | None = None
) -> tuple[Block, list[str]]:
    """The block, and the names of its doses. `planned` is the policy's treatment."""
    basis, treatment = heterogeneity_basis(panel), panel.treatment(t)
    if blip is None:
        return Block(treatment, basis, 0.0 if planned is None else planned), panel.encodings[
            "treatments"
        ].labels
    state = panel.state(t)

    def features(given: Floats) -> tuple[Floats, list[str]]:
        frame = state.assign(**panel.encodings["treatments"].columns(given))
        return feature_matrix(call_on(frame, blip, "blip"), len(panel), "blip")

    actual, names = features(treatment)

    def under(given: Floats) -> Floats:
        values, found = features(given)
        if values.shape != actual.shape:
            raise DataError(
                f"blip must return the same features whatever the treatments are, but gave "
                f"{listing(names)} and then {listing(found) or 'none'}. Write each indicator out, "
                "as in frame['arm'] == 'call', rather than with get_dummies."
            )
        return values

    nothing = under(np.zeros_like(treatment))
    return Block(
        actual - nothing, basis, 0.0 if planned is None else under(planned) - nothing
    ), names


def call_on(frame: pd.DataFrame, function: Callable[[pd.DataFrame], Any], role: str) -> Any:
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


def feature_matrix(made: Any, rows: int, role: str) -> tuple[Floats, list[str]]:
    """What a user's function returned, as numbers with names."""
    made = pd.DataFrame(dict(made)) if isinstance(made, Mapping) else made
    made = made.to_frame() if isinstance(made, pd.Series) and made.name is not None else made
    try:
        values = np.asarray(made.toarray() if hasattr(made, "toarray") else made, dtype=float)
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
    names = getattr(made, "columns", [f"feature {j + 1}" for j in range(values.shape[1])])
    return values, [str(name) for name in names]
