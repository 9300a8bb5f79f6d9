"""`python -m surrokit_widgets` builds the charts' script ahead of time."""

from surrokit.charts.rendering import script

script()
