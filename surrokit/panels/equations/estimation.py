"""Forwards."""

from surrokit.panels.equations import BlipFeatures as BlipFeatures  # noqa
from surrokit.panels.equations import Stage as Stage  # noqa
from surrokit.panels.equations import solve as solve  # noqa
from surrokit.panels.equations import few_cluster_correction as few_clusters  # noqa
from surrokit.panels.equations import date_inflation as inflation  # noqa
