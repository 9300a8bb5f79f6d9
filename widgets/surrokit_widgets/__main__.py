"""`python -m surrokit_widgets` builds the charts' script ahead of time."""

from surrokit.charts.vega.engine import script

script()
