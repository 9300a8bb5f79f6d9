"""Simulators with a known truth, and loaders of public data."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports

if TYPE_CHECKING:
    from surrokit.datasets.cell_tests import (
        curved_cells as curved_cells,
        leaky_surrogate as leaky_surrogate,
        surrogate_paradox as surrogate_paradox,
        weak_cells as weak_cells,
    )
    from surrokit.datasets.histories import (
        customer_history as customer_history,
        surrogate_history as surrogate_history,
    )
    from surrokit.datasets.image_trials import (
        farmland as farmland,
        semi_synthetic as semi_synthetic,
    )
    from surrokit.datasets.panels import (
        dynamic_panel as dynamic_panel,
        dynamic_series as dynamic_series,
    )
    from surrokit.datasets.public import (
        asos as asos,
        campaigns as campaigns,
        crop_burning as crop_burning,
        democracy as democracy,
        dhs_wealth as dhs_wealth,
        eurosat as eurosat,
        gain as gain,
        lsms_wealth as lsms_wealth,
        mato_grosso as mato_grosso,
        minimum_wage as minimum_wage,
        smartcards as smartcards,
    )
    from surrokit.datasets.signal_trials import (
        remote_did_trial as remote_did_trial,
        remote_late_trial as remote_late_trial,
        remote_trial as remote_trial,
        staggered_panel as staggered_panel,
    )
    from surrokit.datasets.summary_tests import ab_results as ab_results, ab_tests as ab_tests

__all__, __getattr__, __dir__ = exports(__name__)
