"""From imagery to features: cubes, summaries of places, chips, and their embeddings."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports

if TYPE_CHECKING:
    from surrokit.images.embedding.backbone import Backbone as Backbone
    from surrokit.images.embedding.mosaiks import Mosaiks as Mosaiks
    from surrokit.images.places.chips import Chips as Chips, chips as chips
    from surrokit.images.places.shapes import centres as centres
    from surrokit.images.places.summaries import summaries as summaries
    from surrokit.images.sources.collection import Images as Images
    from surrokit.images.sources.cube import cube as cube

__all__, __getattr__, __dir__ = exports(__name__)
