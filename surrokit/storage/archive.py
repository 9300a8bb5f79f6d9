"""`sk.save` and `sk.load`: a zip file of JSON and NumPy arrays. Loading one runs no code."""

import io
import json
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from surrokit._version import __version__
from surrokit.core.runtime.errors import DataError, flag
from surrokit.core.runtime.files import file_path, write_atomically
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import FilePath
from surrokit.storage.classes import kind_of
from surrokit.storage.codec import Decoder, Encoder
from surrokit.storage.schema import FORMAT_VERSION

_MANIFEST = "surrokit.json"
_SIZE = "bytes in a saved file"


def save(obj: object, path: FilePath, *, units: bool = False) -> Path:
    """Store a result, `Experiments`, proxy metric, bridge, surrogate index or embedder.

    Images and their features are never stored, so a loaded remote effect cannot be refitted. Of a
    backbone's own torch module only the weights are stored.

    Parameters
    ----------
    obj : object
        What to store.
    path : str or path
        The file. An existing one is replaced only once the new one is whole, and keeps its
        permissions. A link is followed.
    units : bool
        Keep the units' rows. Without them a result keeps its estimates and diagnostics, but cannot
        do what takes a new pass over the units, such as a bootstrap.

    Returns
    -------
    pathlib.Path
        The file that was written.

    References
    ----------
    docs/files.md describes the format.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(experiments=50).experiments
    >>> path = sk.save(tests, "tests.surrokit")
    >>> path.name
    'tests.surrokit'
    """
    target, encoder = file_path(path), Encoder(flag("units", units))
    if kind_of(obj) is None:
        raise DataError(
            f"Cannot save a {type(obj).__name__}. sk.save takes surrokit's results, Experiments, "
            "fitted models and embedders."
        )
    manifest = {"format_version": FORMAT_VERSION, "written_by": __version__}
    manifest["object"] = encoder.encode(obj, "it")
    size = sum(array.nbytes for array in encoder.arrays)
    check_limit(_SIZE, size, 3 * size, "Save it without units, or fit it on fewer features.")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with archive.open(
                f"arrays/{number}.npy", "w", force_zip64=array.nbytes > 2**30
            ) as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(target, buffer.getvalue())
    return target


def load(path: FilePath) -> Any:
    """Open what `save` stored, in this release or any earlier one. Loading runs no code.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    object
        Of the class that was saved.

    References
    ----------
    docs/files.md describes the format.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(experiments=50).experiments
    >>> path = sk.save(tests, "tests.surrokit")
    >>> sk.load(path)
    <50 experiments, 2,000,000 units; metrics 'outcome', 's1', 's2'>
    """
    source = file_path(path)
    try:
        with zipfile.ZipFile(source) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_limit(_SIZE, size, 2 * size, "Load it on a larger machine.")
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format_version"] > FORMAT_VERSION:
                raise DataError(
                    f"{str(source)!r} has format version {manifest['format_version']}, from a "
                    f"newer surrokit; this one ({__version__}) reads up to {FORMAT_VERSION}. "
                    "Upgrade surrokit."
                )

            @cache
            def array(number: int) -> np.ndarray:
                return np.load(io.BytesIO(archive.read(f"arrays/{number}.npy")), allow_pickle=False)

            decoder = Decoder(manifest["format_version"], array, manifest.get("note_codes", {}))
            return decoder.decode(manifest["object"])
    except DataError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"Cannot read {str(source)!r}: {error.strerror}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise DataError(
            f"{str(source)!r} is cut short or damaged, or was not written by sk.save ({error!r}). "
            "Copy or save it again."
        ) from error
