"""The user's files: finding them, receiving uploads, and choosing names that are free."""

import filecmp
import os
import shutil
import tempfile
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path, PureWindowsPath

UPLOADS = Path("uploads")
_SHAPES = (".geojson", ".gpkg", ".shp", ".kml", ".fgb")
TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".xls", ".ods", ".dta", ".parquet", *_SHAPES)
RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".nc")
# A home folder may hold millions of files, and a list of them must not hold up a click.
_MOST_FILES, _DEEPEST = 3000, 3


def within(folder: str | Path, deepest: int = _DEEPEST) -> list[Path]:
    """The files that are not hidden, the nearest first."""

    def walk() -> Iterator[Path]:
        level = [Path(folder).expanduser()]
        for _ in range(deepest + 1):
            entries = [path for parent in level for path in _entries(parent)]
            level = [Path(entry.path) for entry in entries if entry.is_dir()][:200]
            yield from (Path(entry.path) for entry in entries if not entry.is_dir())

    return list(islice(walk(), _MOST_FILES))


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            found = [one for one in islice(entries, _MOST_FILES) if not one.name.startswith(".")]
    except (OSError, ValueError):
        return []
    return sorted((one for one in found if one.name != "node_modules"), key=lambda one: one.name)


def ending_in(suffixes: tuple[str, ...], paths: list[Path]) -> list[Path]:
    return [path for path in paths if path.name.lower().removesuffix(".gz").endswith(suffixes)]


def stamp(path: str | None) -> tuple[tuple[int, int], ...]:
    """Changes when the file, or a file in the folder, does."""
    try:
        files = [] if path is None else within(path, 5) or [Path(path).expanduser()]
        return tuple((status.st_mtime_ns, status.st_size) for status in map(os.stat, files))
    except (OSError, ValueError):
        return ()


def _number_names(path: Path) -> Iterator[Path]:
    stem, dot, suffixes = path.name.partition(".")
    yield path
    yield from (path.with_name(f"{stem}_{number}{dot}{suffixes}") for number in count(2))


def free(path: Path) -> Path:
    """This name, or the first like it that nothing has."""
    return next(one for one in _number_names(path) if not os.path.lexists(one))


class Upload:
    """Files that arrive in pieces. They reach the uploads folder only once all are whole."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="surrokit-upload-")
        self._failure: str | None = None

    def receive(self, name: str, piece: bytes) -> None:
        plain = PureWindowsPath(name).name.lstrip(".") or "upload"  # no folder, by either slash
        try:
            with Path(self._folder.name, plain).open("ab") as file:
                file.write(piece)
        except OSError as error:
            self._failure = str(error)

    def finish(self, failure: str | None = None) -> str:
        """The path to read. Several files get a folder of their own, and nothing is replaced.

        `failure` is the sender's, if it could not read a file to its end.
        """
        with self._folder as folder:
            if failure or self._failure:
                raise OSError(failure or self._failure)
            files = sorted(Path(folder).iterdir())
            UPLOADS.mkdir(exist_ok=True)
            if len(files) == 1:
                return _store_upload(files[0]).as_posix()
            shapes = ending_in((".shp",), files)
            target = free(UPLOADS / (shapes[0].stem if shapes else "files"))
            target.mkdir()
            for file in files:
                shutil.move(file, target)
            return (target / shapes[0].name if shapes else target).as_posix()


def _store_upload(file: Path) -> Path:
    """A file that was uploaded before is not kept twice."""
    for path in _number_names(UPLOADS / file.name):
        if not os.path.lexists(path):
            shutil.move(file, path)
        elif not (path.is_file() and filecmp.cmp(file, path, shallow=False)):
            continue
        break
    return path
