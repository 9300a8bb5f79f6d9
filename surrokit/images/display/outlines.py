"""Forwards."""

from surrokit.images.display import Outlines as Outlines  # noqa
from surrokit.images.display import in_box as in_box
from surrokit.images.places.shapes import match_places as matching_places  # noqa
