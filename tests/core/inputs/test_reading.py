import bz2
import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import collect
from tests.estimators import ESTIMATORS
from tests.helpers import assert_same

CLEAN = pd.DataFrame(
    {
        "id": ["007", "012", "345"],
        "place": ["Zürich", "São Paulo", "Málaga, Spain"],
        "yield": [1.5, np.nan, -2250.25],
        "day": pd.to_datetime(["2024-01-31", "2024-02-01", "2024-12-25"]),
    }
)


def as_text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def titled_sheet(frame, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        frame.to_excel(book, startrow=2, startcol=1, index=False)
        book.sheets["Sheet1"]["A1"] = "Survey results"


def zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", as_text(frame))


def untidy(frame):
    lines = as_text(frame, sep=";", decimal=",", na_rep="n/a").replace(";", " ; ").splitlines()
    return "\r\n".join(["Survey results", "", *lines[:2], "", *lines[2:], ";;;", ""])


SAVED_AS = {
    "marked.csv": lambda f, p: p.write_text(as_text(f, na_rep="NA"), "utf-8-sig"),
    "unicode.txt": lambda f, p: p.write_text(as_text(f, sep="\t", na_rep="#N/A"), "utf-16"),
    "untidy.csv": lambda f, p: p.write_bytes(untidy(f).encode()),
    "packed.csv.gz": lambda f, p: p.write_bytes(gzip.compress(as_text(f, na_rep=".").encode())),
    "packed.tsv.bz2": lambda f, p: p.write_bytes(bz2.compress(as_text(f, sep="\t").encode())),
    "packed.zip": zipped,
    "titled.xlsx": titled_sheet,
    "table.dta": lambda f, p: f.to_stata(p, write_index=False, version=118),
    "table.parquet": lambda f, p: f.to_parquet(p),
}


def assert_clean(found):
    pd.testing.assert_frame_equal(
        found.astype({"day": "datetime64[s]"}),
        CLEAN.astype({"day": "datetime64[s]"}),
        check_dtype=False,
    )


@pytest.mark.parametrize("name", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_table(name, tmp_path):
    SAVED_AS[name](CLEAN, tmp_path / name)
    assert_clean(sk.read_table(tmp_path / name))


@pytest.mark.parametrize("style", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d"])
def test_dates_in_the_usual_spellings(style, tmp_path):
    (tmp_path / "t.csv").write_text(as_text(CLEAN, date_format=style), "utf-8")
    assert_clean(sk.read_table(tmp_path / "t.csv"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize(("cell", "value"), [("\u22121.5", -1.5), ("Zürich", "Zürich")])
def test_even_a_short_text_in_unicode_is_read_rightly(encoding, cell, value, tmp_path):
    (tmp_path / "t.csv").write_text(f"a,b\n1,{cell}\n", encoding)
    assert sk.read_table(tmp_path / "t.csv").to_dict("list") == {"a": [1], "b": [value]}


@pytest.mark.parametrize(
    ("cell", "value"),
    [("2.25-", -2.25), ("\uff0d\uff12\uff0e\uff15", -2.5), ("65-", "65-"), ("(2.25)", "(2.25)")],
)
def test_other_ways_to_write_a_number_are_read_unless_ambiguous(cell, value, tmp_path):
    (tmp_path / "t.csv").write_text(f"a,b\n1,{cell}\n2,1.5\n", "utf-8")
    assert sk.read_table(tmp_path / "t.csv").at[0, "b"] == value


def test_a_header_that_starts_like_a_zip_archive_is_text(tmp_path):
    (tmp_path / "t.csv").write_text("PK,b\n1,2\n")
    assert sk.read_table(tmp_path / "t.csv").to_dict("list") == {"PK": [1], "b": [2]}


def test_western_accents_are_read_with_a_word_to_check(tmp_path):
    (tmp_path / "t.csv").write_text(as_text(CLEAN), "cp1252")
    with pytest.warns(sk.SurrokitWarning, match="Windows-1252.*Zürich"):
        assert_clean(sk.read_table(tmp_path / "t.csv"))


def test_a_legacy_code_page_is_read_once_it_is_named(tmp_path):
    (tmp_path / "t.csv").write_text(as_text(CLEAN), "cp1252")
    assert_clean(sk.read_table(tmp_path / "t.csv", encoding="cp1252"))


@pytest.mark.parametrize(
    ("content", "argument", "value", "expected"),
    [
        (b"a,b\n1,01/02/2024\n2,03/04/2024\n", "dayfirst", True, pd.Timestamp("2024-02-01")),
        (b"a;b\n1;1.234\n2;5.678\n", "decimal", ",", 1234),
        (b"a\tb\n1\t1,234\n2\t5,678\n", "decimal", ",", 1.234),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(
    content, argument, value, expected, tmp_path
):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(sk.DataError, match=argument):
        sk.read_table(tmp_path / "t.csv")
    assert sk.read_table(tmp_path / "t.csv", **{argument: value}).at[0, "b"] == expected


def test_several_sheets_must_be_chosen_among(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as book:
        CLEAN.head(2).to_excel(book, sheet_name="2023", index=False)
        CLEAN.to_excel(book, sheet_name="2024", index=False)
    with pytest.raises(sk.DataError, match="sheet="):
        sk.read_table(tmp_path / "t.xlsx")
    assert_clean(sk.read_table(tmp_path / "t.xlsx", sheet="2024"))


@pytest.mark.parametrize(
    "name", ["packed.csv.gz", "packed.zip", "titled.xlsx", "table.dta", "table.parquet"]
)
def test_a_file_cut_short_is_refused(name, tmp_path):
    SAVED_AS[name](CLEAN, tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
    with pytest.raises(sk.DataError, match="Cannot read"):
        sk.read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"a,b\n\xcc\xee\xf1\xea\xe2\xe0,1\n\xca\xe0\xe7\xe0\xed\xfc,2\n", "encoding="),
        (b"1,2\n3,4\n", "no header"),
        (b"a,b\n1,2\n3,4\n5,6\n7,8,9\n", "line 5 has 3 cells"),
        (b"a,b,c\n1,2,3\n4,5", "cut short"),
    ],
)
def test_a_broken_text_names_its_fault(content, cause, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(sk.DataError, match=cause):
        sk.read_table(tmp_path / "t.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unicode.txt", "untidy.csv", "titled.xlsx", "table.dta"])
@pytest.mark.parametrize(
    "estimator", ["remote_effect", "proxy_metric", "bridge", "dynamic_effects", "series_effects"]
)
def test_the_path_of_a_messy_copy_gives_the_clean_estimate(estimator, name, tmp_path):
    entry = ESTIMATORS[estimator]
    data = entry.data().round(6)
    SAVED_AS[name](data, tmp_path / name)
    assert_same(entry.fit(tmp_path / name), entry.fit(data))


def test_messy_summaries_histories_and_experiments_give_the_clean_estimates(tmp_path):
    def messy(frame, name):
        SAVED_AS["untidy.csv"](frame, tmp_path / name)
        return tmp_path / name

    def variance(data):
        roles = {"experiment": "experiment", "arm": "arm", "control": "control", "count": "count"}
        return sk.effect_covariance(
            sk.Experiments.from_arms(
                data, **roles, means={"s": "mean_s1"}, variances={"s": "var_s1"}
            )
        )

    def effect(history, experiment):
        roles = {"unit": "unit", "time": "period", "outcome": "outcome"}
        roles |= {"treatments": made.treatments, "surrogates": made.surrogates}
        return sk.surrogate_index(history, **roles).effect(experiment, treatments="new_1")

    arms, made = sk.datasets.ab_tests(200).data, sk.datasets.surrogate_history(200, 200)
    assert_same(variance(messy(arms, "arms.csv")), variance(arms))
    assert_same(
        effect(messy(made.history, "h.csv"), messy(made.experiment, "e.csv")),
        effect(made.history, made.experiment),
    )


@pytest.mark.parametrize("name", SAVED_AS)
@pytest.mark.parametrize("code", [-99, "-99"])
def test_a_code_for_missing_adds_to_the_usual_spellings(name, code, tmp_path):
    SAVED_AS[name](CLEAN.assign(x=[1.5, -99, np.nan], n=[3, 4, -99]), tmp_path / name)
    found = sk.read_table(tmp_path / name, missing=[code])
    np.testing.assert_array_equal(found[["x", "n"]].T, [[1.5, np.nan, np.nan], [3, 4, np.nan]])


def test_a_workbooks_fractions_are_labels_as_the_sheet_shows_them(tmp_path):
    frame = pd.DataFrame({"arm": ["sham", 0.25], "field": [2.1, 2.2], 0.5: [1, 2]})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    found = sk.read_table(tmp_path / "t.xlsx", text="field").to_dict("list")
    assert found == {"arm": ["sham", "0.25"], "field": ["2.1", "2.2"], "0.5": [1, 2]}


def test_statas_labels_neither_hide_codes_nor_merge_values(tmp_path):
    labels = {"a": {-8: "skipped", -9: "skipped", 0: "never", 1: "once"}}
    frame = pd.DataFrame({"a": [0, 1, -8, -9]})
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    found = sk.read_table(tmp_path / "t.dta")["a"]
    assert found.tolist() == ["never", "once", "skipped (-8)", "skipped (-9)"]
    found = sk.read_table(tmp_path / "t.dta", missing=[-8, -9])["a"]
    np.testing.assert_array_equal(found, [0, 1, np.nan, np.nan])


def test_short_lines_are_read_only_if_they_are_the_writers_habit(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b,c\n1,2,3\n" + "4,5\n" * 3)
    with pytest.warns(sk.SurrokitWarning, match="fewer cells"):
        assert sk.read_table(path).count().tolist() == [4, 4, 1]
    for rows in ("4,6\n1,2,3\n", "4,6\n1,2,\n" * 3):
        path.write_text("a,b,c\n1,2,3\n" + rows)
        with pytest.raises(sk.DataError, match="line 3 has fewer cells"):
            sk.read_table(path)


def test_numbered_labels_are_not_merged(tmp_path):
    labels = [f"1.{i}" for i in range(1, 13)]
    (tmp_path / "t.csv").write_text(as_text(pd.DataFrame({"test": labels, "x": range(12)})))
    with pytest.warns(sk.SurrokitWarning, match=r"'1\.1' and '1\.10'"):
        assert sk.read_table(tmp_path / "t.csv")["test"].tolist() == labels


def test_a_merged_label_stands_for_each_of_its_rows(tmp_path):
    arms = pd.DataFrame({"test": [*"aabb"], "arm": [*"ctct"], "mean": [0.5, 1.5, 2.5, 3.5]})
    arms.set_index(["test", "arm"]).to_excel(tmp_path / "t.xlsx", merge_cells=True)
    pd.testing.assert_frame_equal(sk.read_table(tmp_path / "t.xlsx"), arms, check_dtype=False)


@pytest.mark.parametrize("as_frame", [False, True])
def test_cautions_from_reading_reach_a_fit_once_and_can_leave_out_cells(as_frame, tmp_path):
    (path := tmp_path / "t.csv").write_text(as_text(CLEAN) + "Source: Ann Lee\n", "cp1252")
    with pytest.warns(sk.SurrokitWarning, match="Zürich|Ann Lee") as said:
        data = sk.read_table(path).drop(columns="id").dropna() if as_frame else path
        with collect() as kept:
            Table(data)
    assert [one.code for one in kept] == ["guessed-encoding", "row-below-table"]
    assert len(said) == 2 and not any(re.search("Zürich|Ann", one.without_units) for one in kept)
