"""A proxy metric's arguments, as the scatter that its weights are fitted on."""

from typing import Any

import numpy as np

from surrokit.core.runtime.errors import DataError, one_of
from surrokit.core.types import Floats
from surrokit.experiments.moments.equations.kclass import K_CLASS
from surrokit.experiments.moments.sample import (
    NamedScatter,
    check_identified,
    comparisons_of,
    roles,
)
from surrokit.experiments.summaries.experiments import Experiments, with_assumptions
from surrokit.experiments.summaries.noise import labelled, square_matrix

METHODS = ("naive", "total", "jackknife", "limlk")


def read_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """With the surrogates as a list, and each matrix with its rows named."""
    one_of("method", settings["method"], [*METHODS, "tls"])
    matrices = {
        name: labelled(settings[name]) for name in ("noise", "noise_correlation", "tls_metric")
    }
    surrogates = roles(settings["outcome"], settings["surrogates"])[1:]
    return settings | matrices | {"surrogates": surrogates}


def read_scatter(
    experiments: Experiments, settings: dict[str, Any]
) -> tuple[Experiments, NamedScatter, Floats | None]:
    """The experiments with the noise that the fit was told to use, their scatter, and the metric
    of total least squares."""
    names, method = [settings["outcome"], *settings["surrogates"]], K_CLASS[settings["method"]]
    experiments._arms.columns(names, "outcome or surrogates")
    assumed = with_assumptions(experiments, names, settings["noise"], settings["noise_correlation"])
    columns = assumed._arms.columns(names, "surrogates")
    if not method.biased:
        assumed._require_known(columns, "A proxy metric")
    metric = settings["tls_metric"]
    if method.in_metric:
        metric = (
            np.eye(len(names)) if metric is None else square_matrix(metric, names, "tls_metric")
        )
    elif metric is not None:
        raise DataError("tls_metric is for method='tls'.")
    scatter = comparisons_of(assumed, columns, settings["weights"])
    check_identified(scatter, settings["method"], assumed._describe())
    return assumed, scatter, metric
