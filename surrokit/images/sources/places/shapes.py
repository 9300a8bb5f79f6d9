"""Forwards."""

from surrokit.images.places.shapes import Places as Places  # noqa
from surrokit.images.places.shapes import copy_shapes as shapes_alone  # noqa
from surrokit.images.places.shapes import read_places as read_places
