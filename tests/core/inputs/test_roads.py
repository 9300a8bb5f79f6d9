"""A frame, a small file, a streamed file, a folder and each engine give one answer."""

import json
import re
import struct
import zlib

import dask.dataframe
import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import surrokit as sk
from surrokit.core.inputs import engines
from surrokit.core.runtime.limits import LIMITS

MAPPING = "delta.columnMapping."
ROLES = {"experiment": "test", "arm": "arm", "control": 0, "metrics": ["y", "n"]}


def log(seed=0, rows=240):
    rng = np.random.default_rng(seed)
    tests = [["a", "b", "c"], [1, 2, 3], ["007", "7", "8"], [2**62, 2**62 + 1, 2**62 + 2]]
    return pd.DataFrame(
        {
            "test": rng.choice(tests[seed % 4], rows),
            "arm": rng.integers(2, size=rows),
            "y": rng.normal(size=rows).round(rng.choice([2, 6])),
            "n": rng.poisson(3, rows),
        }
    )


def summary(data):
    with sk.monitor(warning=lambda _: None):
        return sk.Experiments.from_units(data, **ROLES).arms


def answer(data):
    """The arms, or the column and the fault that the refusal names."""
    try:
        return summary(data)
    except sk.DataError as error:
        kind = re.search(r"looks like a code|missing|two ways|hold numbers|infinite", str(error))
        return re.search(r"olumn '(\w+)'", str(error))[1], kind[0].replace("looks like a ", "")


def assert_alike(found, expected, road=""):
    assert type(found) is type(expected), (road, found, expected)
    if isinstance(expected, tuple):
        assert found == expected, road
    else:
        # A text file keeps identifiers of 19 digits as text.
        long = len(str(expected.index[0][0])) > 18
        labels = [[(str(t) if long else t, a) for t, a in arms.index] for arms in (found, expected)]
        assert labels[0] == labels[1], road
        np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), 1e-9, 1e-12)


def roads(frame, folder, monkeypatch):
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    yield "arrow", table
    yield "polars", pl.from_arrow(table)
    yield "polars, lazy", pl.from_arrow(table).lazy()
    yield "duckdb", duckdb.from_arrow(table)
    yield "dask", dask.dataframe.from_pandas(frame, npartitions=2)
    parquet.write_table(table, folder / "log.parquet")
    (folder / "parts").mkdir()
    for i in (0, 1):
        parquet.write_table(table[120 * i : 120 * (i + 1)], folder / "parts" / f"{i}.parquet")
    for name in ("log.parquet", "parts"):
        yield name, folder / name
        yield f"{name}, loaded", sk.read_table(folder / name)
    frame.to_csv(folder / "log.csv", index=False, na_rep="NA")
    frame.to_csv(folder / "log.csv.gz", index=False, sep=";", decimal=",")
    for size in (10**8, 0):
        monkeypatch.setattr(engines, "_STREAMED_BYTES", size)
        for name in ("log.csv", "log.csv.gz"):
            yield f"{name}, streamed from {size} bytes", folder / name


def put(frame, name, value):
    column = frame[name].convert_dtypes() if value is None else frame[name]
    return frame.assign(**{name: column.mask(frame.index % 40 == 7, value)})


CHANGES = {
    "none": (lambda f: f, None),
    "no test": (lambda f: put(f, "test", None), ("test", "missing")),
    "no arm": (lambda f: put(f, "arm", None), ("arm", "missing")),
    "no metric": (lambda f: put(f, "y", np.nan), ("y", "missing")),
    "low code": (lambda f: put(f, "y", -99), ("y", "code")),
    "high code": (lambda f: put(f, "n", 9999), ("n", "code")),
    "code as arm": (lambda f: put(f, "arm", -99), ("arm", "code")),
    "spelling": (lambda f: put(f.assign(arm="a"), "arm", "A"), ("arm", "two ways")),
    "top code": (lambda f: f.assign(n=(f.index % 110).to_numpy().clip(0, 99)), None),
    "yes and no": (lambda f: f.assign(n=np.where(f.n > 2, "Yes", "no")), None),
    "digits": (lambda f: f.assign(n=f.n.astype(str)), None),
    "word": (lambda f: put(f.assign(n=f.n.astype(str)), "n", "many"), ("n", "hold numbers")),
    "blank": (lambda f: put(f.assign(n=f.n.astype(str)), "n", ""), ("n", "missing")),
    "booleans": (lambda f: f.assign(n=f.n > 2), None),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "seed"), [*((c, i) for i, c in enumerate(CHANGES)), ("none", 3)]
)
def test_every_road_gives_the_frames_answer(change, seed, tmp_path, monkeypatch):
    changed, refusal = CHANGES[change]
    frame = changed(log(seed))
    expected = answer(frame)
    assert expected == refusal if refusal else isinstance(expected, pd.DataFrame)
    for road, data in roads(frame, tmp_path, monkeypatch):
        assert_alike(answer(data), expected, road)


TEXT = log().to_csv(index=False, lineterminator="\n")
STREAMABLE = {
    "title": ("Export of the log\n\n" + TEXT).encode(),
    "long title": ('\n"Export\nof the log",,,\n\n' + TEXT).encode(),
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "spaces": TEXT.replace(",", " , ", 300).encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "decimal commas": ("sep=;\n" + TEXT.replace(",", ";").replace(".", ",")).encode(),
    "quotes": log().assign(note='a,\n"b"').to_csv(index=False, quoting=1).encode(),
}
UNTIDY = {
    "total": (TEXT + "Total,1,12.5,700\n").encode(),
    "remark": (TEXT + "Source: the log\n").encode(),
    "header again": TEXT.replace("\nb", "\ntest,arm,y,n\nb", 1).encode(),
    "empty row": (TEXT + ",,,\n").encode(),
    "utf-16": TEXT.encode("utf-16"),
}


@pytest.mark.parametrize("name", STREAMABLE | UNTIDY)
def test_a_large_text_is_read_by_the_rules_of_a_small_one(name, tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_bytes((STREAMABLE | UNTIDY)[name])
    monkeypatch.setattr(engines, "_STREAMED_BYTES", 0)
    assert_alike(summary(tmp_path / "log.csv"), summary(log()))
    monkeypatch.setitem(LIMITS, "bytes in a table's file", 100)
    if name in STREAMABLE:
        assert_alike(summary(tmp_path / "log.csv"), summary(log()))
    else:
        with pytest.raises(sk.DataError, match="cannot be streamed"):
            summary(tmp_path / "log.csv")


def test_a_text_too_large_to_load_is_judged_beyond_its_first_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "_STREAMED_BYTES", 0)
    monkeypatch.setattr(engines, "_HEAD_BYTES", 200)
    monkeypatch.setitem(LIMITS, "bytes in a table's file", 100)
    late = log().assign(n=lambda f: np.where(f.index < 200, f.n % 2, f.n / 4))
    late.to_csv(tmp_path / "log.csv", index=False, float_format="%.9g")
    assert_alike(summary(tmp_path / "log.csv"), summary(late))
    (tmp_path / "log.csv").write_text(TEXT + "a,1,NA,3\n")
    assert answer(tmp_path / "log.csv") == ("y", "missing")


def test_a_code_is_found_among_more_values_than_leave_the_engine(monkeypatch):
    monkeypatch.setattr(engines, "_FEW_VALUES", 50)
    for code in (-999, 999):
        assert answer(pl.from_pandas(put(log(), "y", code)).lazy()) == ("y", "code")


def assert_folder_holds(folder, frame):
    for data in (folder, sk.read_table(folder)):
        assert_alike(summary(data), summary(frame))


@pytest.mark.parametrize("first", ["int64", "Int8", "float32", "bool"])
def test_later_files_are_not_rounded_to_the_first_ones_type(first, tmp_path):
    early, late = log()[:40].assign(y=lambda f: f.y.round().astype(first)), log()[40:]
    early.astype({"test": "category"}).to_parquet(tmp_path / "1.parquet")
    late[late.columns[::-1]].to_parquet(tmp_path / "2.parquet")
    assert_folder_holds(tmp_path, pd.concat([early.astype({"y": float}), late]))


def test_types_that_do_not_mix_matter_only_in_a_column_in_use(tmp_path):
    log()[:40].assign(day=1.5).to_parquet(tmp_path / "1.parquet")
    log()[40:].assign(day=pd.Timestamp(0)).to_parquet(tmp_path / "2.parquet")
    assert_alike(summary(tmp_path), summary(log()))
    with pytest.raises(sk.DataError, match=r"'day' has types that do not mix.*2\.parquet"):
        sk.Experiments.from_units(tmp_path, **ROLES | {"metrics": "day"})


@pytest.mark.parametrize("seed", range(3))
def test_partitions_keep_their_labels_and_leftovers_do_not_count(seed, tmp_path):
    log(seed).to_parquet(tmp_path, partition_cols=["test", "arm"])
    for leftover in ("_temporary/0", ".staging"):
        (tmp_path / leftover).mkdir(parents=True)
        log(seed).to_parquet(tmp_path / leftover / "0.parquet")
    (tmp_path / "README.txt").write_text("The log")
    assert_folder_holds(tmp_path, log(seed))


def test_a_delta_table_is_its_current_version(tmp_path):
    deltalake.write_deltalake(tmp_path, log(4), partition_by="test")
    deltalake.write_deltalake(tmp_path, log()[:99], mode="overwrite")
    deltalake.write_deltalake(tmp_path, log()[99:], mode="append")
    assert_folder_holds(tmp_path, log())
    assert_folder_holds(tmp_path / "test=b", log().query("test == 'b'"))
    pd.testing.assert_frame_equal(sk.read_table(tmp_path), sk.read_table(tmp_path))
    with pytest.raises(sk.DataError, match="no column 'yy'"):
        sk.Experiments.from_units(tmp_path, **ROLES | {"metrics": "yy"})


@pytest.mark.parametrize("lost", ["_delta_log/*0.json", "*.parquet"])
def test_a_delta_table_that_lacks_a_file_is_refused(lost, tmp_path):
    for _ in range(2):
        deltalake.write_deltalake(tmp_path, log(), mode="append")
    next(tmp_path.glob(lost)).unlink()
    for read in (summary, sk.read_table):
        with pytest.raises(sk.DataError, match="Cannot read"):
            read(tmp_path)


def test_a_delta_log_gives_partitions_column_names_and_deleted_rows(tmp_path):
    rows, types = log().assign(test="007"), ["string", "long", "double", "long"]
    rows.drop(columns="test").add_prefix("col-").to_parquet(tmp_path / "0.parquet")
    fields = [
        {"name": name, "type": kind, "nullable": True}
        | {"metadata": {MAPPING + "id": i + 1, MAPPING + "physicalName": f"col-{name}"}}
        for i, (name, kind) in enumerate(zip(rows, types, strict=True))
    ]
    # A roaring bitmap that holds the rows 3 and 7.
    bitmap = struct.pack("<IQIIIHHIHH", 1681511377, 1, 0, 12346, 1, 0, 1, 16, 3, 7)
    stored = struct.pack(f">BI{len(bitmap)}sI", 1, len(bitmap), bitmap, zlib.crc32(bitmap))
    (deleted := tmp_path / "deleted.bin").write_bytes(stored)
    vector = {"storageType": "p", "pathOrInlineDv": deleted.as_uri(), "offset": 1}
    features = dict.fromkeys(
        ["readerFeatures", "writerFeatures"], ("deletionVectors", "columnMapping")
    )
    actions = {
        "protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features},
        "metaData": {
            "id": "0",
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": ["test"],
            "configuration": {MAPPING + "mode": "name", MAPPING + "maxColumnId": "4"},
        },
        "add": {
            "path": "0.parquet",
            "partitionValues": {"col-test": "007"},
            "size": (tmp_path / "0.parquet").stat().st_size,
            "modificationTime": 0,
            "dataChange": True,
            "stats": json.dumps({"numRecords": len(rows)}),
            "deletionVector": vector | {"sizeInBytes": len(bitmap), "cardinality": 2},
        },
    }
    (tmp_path / "_delta_log").mkdir()
    lines = [json.dumps({kind: action}) for kind, action in actions.items()]
    (tmp_path / "_delta_log" / f"{0:020}.json").write_text("\n".join(lines))
    assert_folder_holds(tmp_path, rows.drop([3, 7]))


def test_other_versioned_tables_are_refused(tmp_path):
    (tmp_path / ".hoodie").mkdir()
    log().to_parquet(tmp_path / "0.parquet")
    with pytest.raises(sk.DataError, match="Hudi"):
        summary(tmp_path)


@pytest.mark.parametrize(("kind", "start"), [(pa.int64(), 2**60), (pa.uint64(), 2**63)])
def test_long_identifiers_stay_apart_beside_a_missing_one(kind, start, tmp_path):
    ids = [start, start + 1, start + 2]
    parquet.write_table(pa.table({"id": pa.array([*ids, None], kind)}), tmp_path / "0.parquet")
    for path in (tmp_path, tmp_path / "0.parquet"):
        assert sk.read_table(path)["id"].dropna().tolist() == ids
    parquet.write_table(pa.table({"id": pa.array([*ids, 0], kind)}), tmp_path / "0.parquet")
    assert sk.read_table(tmp_path, missing=[0])["id"].dropna().tolist() == ids


def test_a_stream_that_can_be_read_once_is_refused():
    with pytest.raises(sk.DataError, match="only once"):
        summary(duckdb.from_arrow(pa.Table.from_pandas(log()).to_reader(50)))
