"""Simulators with a known truth, and loaders of public data."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports

if TYPE_CHECKING:
    from surrokit.datasets.cell_tests import curved_cells as curved_cells
    from surrokit.datasets.cell_tests import leaky_surrogate as leaky_surrogate
    from surrokit.datasets.cell_tests import surrogate_paradox as surrogate_paradox
    from surrokit.datasets.cell_tests import weak_cells as weak_cells
    from surrokit.datasets.histories import customer_history as customer_history
    from surrokit.datasets.histories import surrogate_history as surrogate_history
    from surrokit.datasets.image_trials import farmland as farmland
    from surrokit.datasets.image_trials import semi_synthetic as semi_synthetic
    from surrokit.datasets.panels import dynamic_panel as dynamic_panel
    from surrokit.datasets.panels import dynamic_series as dynamic_series
    from surrokit.datasets.public import asos as asos
    from surrokit.datasets.public import campaigns as campaigns
    from surrokit.datasets.public import crop_burning as crop_burning
    from surrokit.datasets.public import eurosat as eurosat
    from surrokit.datasets.public import gain as gain
    from surrokit.datasets.public import mato_grosso as mato_grosso
    from surrokit.datasets.public import smartcards as smartcards
    from surrokit.datasets.signal_trials import remote_did_trial as remote_did_trial
    from surrokit.datasets.signal_trials import remote_late_trial as remote_late_trial
    from surrokit.datasets.signal_trials import remote_trial as remote_trial
    from surrokit.datasets.summary_tests import ab_tests as ab_tests

_HOMES = {
    "ab_tests": "summary_tests",
    "asos": "public",
    "campaigns": "public",
    "crop_burning": "public",
    "curved_cells": "cell_tests",
    "customer_history": "histories",
    "dynamic_panel": "panels",
    "dynamic_series": "panels",
    "eurosat": "public",
    "farmland": "image_trials",
    "gain": "public",
    "leaky_surrogate": "cell_tests",
    "mato_grosso": "public",
    "remote_did_trial": "signal_trials",
    "remote_late_trial": "signal_trials",
    "remote_trial": "signal_trials",
    "semi_synthetic": "image_trials",
    "smartcards": "public",
    "surrogate_history": "histories",
    "surrogate_paradox": "cell_tests",
    "weak_cells": "cell_tests",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
