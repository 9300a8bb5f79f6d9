"""Forwards."""

from surrokit.images.places.chips import origin_of as origin_of
