"""Reading images, cutting chips from rasters, and embedding them as features."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports

if TYPE_CHECKING:
    from surrokit.images.embedding.backbone import Backbone as Backbone
    from surrokit.images.embedding.mosaiks import Mosaiks as Mosaiks
    from surrokit.images.sources.collection import Images as Images
    from surrokit.images.sources.rasters import Chips as Chips
    from surrokit.images.sources.rasters import chips as chips

_HOMES = {
    "Backbone": "embedding.backbone",
    "Chips": "sources.rasters",
    "Images": "sources.collection",
    "Mosaiks": "embedding.mosaiks",
    "chips": "sources.rasters",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
