"""Forwards."""

from surrokit.images.display import Backdrop as Backdrop  # noqa
from surrokit.images.display import Picture as Picture
