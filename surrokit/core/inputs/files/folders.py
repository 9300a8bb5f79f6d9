"""Which files of a folder make up its table."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from surrokit.core.runtime.errors import DataError

_DELTA_LOG = "_delta_log"
_OWN_LIBRARY = "Read it with its own library or with Spark, and pass the frame."
# With any other feature, the rows of a Delta table are not simply those of its current files.
_HARMLESS_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "deletionVectors", "columnMapping"}


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def table_files(folder: Path) -> list[Path]:
    folder = folder.resolve()
    root = next((p for p in (folder, *folder.parents) if (p / _DELTA_LOG).is_dir()), None)
    if root is None:
        files = list(_visible(folder))
    else:
        files = [file for file in _current(root) if file.is_relative_to(folder)]
    if not files:
        raise DataError("the folder holds no Parquet file.")
    return sorted(files)


def _visible(folder: Path) -> Iterator[Path]:
    """Writers keep unfinished work and their own records under names that start with _ or a dot."""
    for place, folders, names in os.walk(folder, followlinks=True):
        here = Path(place)
        if _DELTA_LOG in folders:
            raise DataError(f"it has a Delta table inside it. Pass that folder: {place!r}.")
        if ".hoodie" in folders or any(here.glob("metadata/*.metadata.json")):
            raise DataError(
                f"it is an Iceberg or Hudi table, whose files include old versions. {_OWN_LIBRARY}"
            )
        folders[:] = [n for n in folders if n[0] not in "._" or (n[0] == "_" and "=" in n)]
        files = (here / name for name in names if name[0] not in "._")
        yield from (file for file in files if file.suffix == ".parquet" or is_parquet(file))


def _current(root: Path) -> list[Path]:
    """The files that a Delta table's log has added and not removed."""
    files: dict[str, bool] = {}
    mapped, features = False, set()
    try:
        for lines in _versions(root / _DELTA_LOG):
            actions = [json.loads(line) for line in lines if line.strip()]
            for action in actions:
                if removed := action.get("remove"):
                    files.pop(unquote(removed["path"]), None)
            for action in actions:
                if added := action.get("add"):
                    files[unquote(added["path"])] = bool(added.get("deletionVector"))
                if described := action.get("metaData"):
                    settings = dict(described.get("configuration") or {})
                    mapped = settings.get("delta.columnMapping.mode", "none") != "none"
                if protocol := action.get("protocol"):
                    features = set(protocol.get("readerFeatures") or ())
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(f"its Delta log cannot be followed ({error}). {_OWN_LIBRARY}") from error
    paths = [root / name for name in files]
    elsewhere = not all(p.resolve().is_relative_to(root) and p.is_file() for p in paths)
    if mapped or elsewhere or any(files.values()) or features - _HARMLESS_FEATURES:
        raise DataError(
            "it is a Delta table with deleted rows, mapped columns, absent files or a feature "
            f"that surrokit does not know. {_OWN_LIBRARY}"
        )
    return paths


def _versions(log: Path) -> Iterator[list[str]]:
    """The actions of the last checkpoint and of each later commit, as lines of JSON."""
    from pyarrow import parquet

    def numbered(ending: str) -> dict[int, Path]:
        named = (p for p in log.iterdir() if re.fullmatch(rf"\d{{20}}\.{ending}", p.name))
        return {int(path.name[:20]): path for path in named}

    commits, checkpoints = numbered("json"), numbered(r"checkpoint\.parquet")
    start = max(checkpoints, default=-1)
    if checkpoints:
        rows = parquet.read_table(checkpoints[start]).to_pylist()
        yield [json.dumps(row, default=str) for row in rows]
    for version in range(start + 1, max(commits, default=0) + 1):
        if version not in commits:
            raise ValueError(f"version {version} is absent")
        yield commits[version].read_text("utf-8").split("\n")
