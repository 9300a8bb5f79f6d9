"""From imagery to features: cubes, summaries of places, chips, and their embeddings."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports

if TYPE_CHECKING:
    from surrokit.images.embedding.backbone import Backbone as Backbone
    from surrokit.images.embedding.mosaiks import Mosaiks as Mosaiks
    from surrokit.images.sources.collection import Images as Images
    from surrokit.images.sources.cubes.cube import cube as cube
    from surrokit.images.sources.places.chips import Chips as Chips
    from surrokit.images.sources.places.chips import chips as chips
    from surrokit.images.sources.places.summaries import summaries as summaries

_HOMES = {
    "Backbone": "embedding.backbone",
    "Chips": "sources.places.chips",
    "Images": "sources.collection",
    "Mosaiks": "embedding.mosaiks",
    "chips": "sources.places.chips",
    "cube": "sources.cubes.cube",
    "summaries": "sources.places.summaries",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
