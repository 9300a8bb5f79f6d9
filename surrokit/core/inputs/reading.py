"""`sk.read_table`: unpacking a file, and handing it to the reader of its format."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, get_args

import pandas as pd

from surrokit.core.inputs import parquet, shapes, sheets, stata
from surrokit.core.inputs.cells import DecimalMark, Doubts, Options
from surrokit.core.inputs.labels import mask_codes
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import attach, collect
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.files import file_path
from surrokit.core.runtime.limits import LIMITS, check_limit
from surrokit.core.types import Columns, FilePath

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_UNPACKING_ERRORS = OSError, EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error
_SIZE = "bytes in a table's file"
_TOO_LARGE = "Convert it to Parquet, or pass unit rows to sk.Experiments.from_units, which streams."


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
    missing: Iterable[str | float] | None = None,
    text: Columns = (),
    yearfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV (also compressed), Excel, Stata or Parquet file as a pandas frame.

    It detects the encoding, the separator and the like. Where the file is ambiguous, it raises a
    DataError that names the argument to pass.

    Parameters
    ----------
    path : str or path
        The file, a folder of Parquet files, or a Delta table.
    sheet : str or int
        A workbook's sheet, or the layer of a file of shapes.
    encoding : str
        Such as "cp1252", for text that is not Unicode.
    separator : str
        The character between cells.
    decimal : str
        The decimal mark: "." or ",".
    header : int
        The row of column names, counting from 1.
    dayfirst : bool
        Whether 01/02/2020 is the first of February.
    missing : list of str or numbers
        Codes for a missing value, beside the usual spellings.
    text : str or list of str
        Columns to keep as they are written.
    yearfirst : bool
        Whether 23-12-01 is the first of December 2023.

    Returns
    -------
    pandas.DataFrame
        A GeoDataFrame for a file of shapes (GeoJSON, shapefile, GeoPackage, KML). GeoParquet's
        shapes stay bytes, which `sk.images` reads as places. A fit of the frame keeps the cautions
        from reading it.

    References
    ----------
    docs/files.md gives the rules.

    Examples
    --------
    >>> import surrokit as sk
    >>> with open("farms.csv", "w") as file:
    ...     print("farm;area", "007;1,5", "012;-99", sep="\\n", file=file)
    >>> sk.read_table("farms.csv", missing=[-99])
      farm  area
    0  007   1.5
    1  012   NaN
    """
    header = None if header is None else errors.whole_number("header", header, 1)
    mark = None if decimal is None else errors.one_of("decimal", decimal, get_args(DecimalMark))
    codes, text = frozenset(map(str, errors.as_list(missing))), errors.column_names(text, "text")
    options = Options(sheet, encoding, separator, mark, header, dayfirst, yearfirst, codes, text)
    with collect() as cautions:
        frame, doubts = read_file(path, options)
    for doubt in doubts.values():
        raise doubt
    return attach(frame, cautions)


def read_file(path: FilePath, options: Options) -> tuple[pd.DataFrame, Doubts]:
    """The frame, with ambiguous columns left as text; and for each of those, the error."""
    path = file_path(path)
    try:
        frame, doubts = _read_format(path, options)
    except (OSError, DataError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {str(path)!r}: {reason}") from error
    for j, (name, column) in enumerate(frame.items()) if options.missing else ():
        may_hold_codes = column.dtype.kind in "iufO" and column.dtype.name != "geometry"
        if may_hold_codes and name not in options.text:
            frame.isetitem(j, mask_codes(column, options.missing))
    return frame, doubts


def _read_format(path: Path, options: Options) -> tuple[pd.DataFrame, Doubts]:
    """Tell the format, and call its reader. A reader's DataError follows "Cannot read ...:"."""
    if shapes.holds_shapes(path):
        return shapes.read_shapes(path, options.sheet), {}
    if path.is_dir() or parquet.is_parquet(path):
        return parquet.read_parquet(path)
    content = _unpack(path)
    if content.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes):
        return stata.read_stata(content, options), {}
    if _is_workbook(content):
        return sheets.read_workbook(content, options)
    return sheets.read_text(content, options)


def _is_workbook(content: bytes) -> bool:
    if content.startswith(b"PK") and zipfile.is_zipfile(stream := io.BytesIO(content)):
        members = zipfile.ZipFile(stream).namelist()
        return "[Content_Types].xml" in members or "content.xml" in members
    return content.startswith(b"\xd0\xcf\x11\xe0")


def _unpack(path: Path) -> bytes:
    """The file's bytes, decompressed. Packing is told by the first bytes, not by the name."""
    _check_size(path.stat().st_size)
    content = path.read_bytes()
    try:
        for mark, packer in _PACKERS.items():
            if content.startswith(mark):
                return _read_within_limit(packer.open(io.BytesIO(content)))
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            _check_size(sum(member.file_size for member in archive.infolist()))
            if not _is_workbook(content):
                return _read_within_limit(archive.open(_only_member(archive)))
    except _UNPACKING_ERRORS as error:
        raise DataError(f"it is compressed, and damaged, cut short or locked ({error}).") from error
    return content


def _check_size(size: int) -> None:
    check_limit(_SIZE, size, 8 * size, _TOO_LARGE)


def _only_member(archive: zipfile.ZipFile) -> str:
    hidden = re.compile(r"/$|(^|/)(\.|__MACOSX)")
    names = [name for name in archive.namelist() if not hidden.search(name)]
    if len(names) != 1:
        raise DataError(
            f"the archive holds {len(names)} files ({listing(names)}). Unpack the one you want."
        )
    return names[0]


def _read_within_limit(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.tell() <= LIMITS[_SIZE] and (chunk := stream.read(2**24)):
        content.write(chunk)
    _check_size(content.tell())
    return content.getvalue()
