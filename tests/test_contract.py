"""What every estimator must do."""

import dataclasses
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import surrokit as sk
from surrokit.core.inference.estimate import with_findings
from surrokit.core.runtime.cautions import Caution
from tests.estimators import ESTIMATORS, SIGNAL
from tests.helpers import assert_same


@pytest.fixture(scope="module", params=ESTIMATORS)
def entry(request):
    return ESTIMATORS[request.param]


@pytest.fixture(scope="module")
def data(entry):
    return entry.data()


@pytest.fixture(scope="module")
def result(entry, data):
    return entry.fit(data)


def test_tidy_has_the_same_columns_at_every_level(result):
    narrow, wide = result.tidy(0.8), result.tidy(0.99)
    assert list(narrow) == list(wide)
    assert list(wide)[:5] == ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert narrow.index.name == "term" and narrow.index.is_unique
    assert np.isfinite(wide.iloc[:, :5].to_numpy()).all()
    assert (wide.conf_low < narrow.conf_low).all() and (narrow.conf_high < wide.conf_high).all()


def test_p_values_agree_with_intervals(result):
    table = result.tidy(0.9)
    assert ((table.p_value < 0.1) == ((table.conf_low > 0) | (table.conf_high < 0))).all()


def test_vcov_contrasts_and_bands_agree_with_tidy(result):
    table, vcov, bands = result.tidy(), result.vcov(), result.joint_bands()
    np.testing.assert_allclose(np.sqrt(np.diag(vcov)), table.std_error)
    assert np.linalg.eigvalsh(vcov).min() > -1e-12 * vcov.to_numpy().max()
    doubled = result.contrast({result.terms[0]: 2}).tidy().iloc[0]
    np.testing.assert_allclose(doubled.iloc[:4], 2 * table.iloc[:, :4].iloc[0])
    assert (bands.conf_low <= table.conf_low).all() and (bands.conf_high >= table.conf_high).all()


def test_the_input_is_not_modified(entry):
    given = entry.data()
    entry.fit(given)
    pd.testing.assert_frame_equal(given, entry.data())


def test_the_result_cannot_be_modified(result):
    before = result.tidy()
    table, vcov = result.tidy(), result.vcov()
    table.iloc[:, :5] = 0
    vcov.iloc[:] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.notes = ()
    pd.testing.assert_frame_equal(result.tidy(), before)


def test_the_seed_alone_decides_the_result(entry, data, result):
    pd.testing.assert_frame_equal(entry.fit(data).tidy(), result.tidy(), check_exact=True)
    if entry.random:
        assert_same(entry.fit(data, seed=np.int64(0)), result, 0)
        # The pooled sample lies at the edge of that test, so other folds can tip it over.
        with sk.monitor(ignore="survey-disagrees"):
            assert not entry.fit(data, seed=1).tidy().equals(result.tidy())


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.convert_dtypes]
)
def test_other_tables_give_the_same_result(entry, data, result, convert):
    assert_same(entry.fit(convert(data)), result)


def test_row_order_and_index_change_nothing(entry, data, result):
    shuffled = data.sample(frac=1, random_state=1).set_axis(["same"] * len(data))
    assert_same(entry.fit(shuffled), result, 1e-6)


def test_relabelling_changes_nothing(entry, data, result):
    renamed = {name: data[name].map(lambda v: f"id {str(v)[::-1]}") for name in entry.labelled}
    assert_same(entry.fit(data.assign(**renamed)), result, 1e-6)


def test_rescaling_changes_nothing(entry, data, result):
    scales = zip(entry.measured, np.geomspace(1e-4, 1e5, len(entry.measured)), strict=True)
    rescaled = {name: scale * (data[name] + 1000) for name, scale in scales}
    found = entry.fit(data.assign(**rescaled))
    if entry.scales:
        first, second = (r.tidy().eval("estimate / std_error") for r in (found, result))
        np.testing.assert_allclose(first, second, rtol=1e-6)
    else:
        assert_same(found, result, 1e-6)


def test_a_missing_column_is_named(entry, data):
    for name in entry.measured + entry.labelled:
        with pytest.raises(sk.DataError, match=f"no column '{name}'"):
            entry.fit(data.drop(columns=name))


@pytest.mark.parametrize(
    ("value", "said"), [(np.inf, "infinite"), (np.nan, "missing"), ("x", "numbers")]
)
def test_a_bad_value_is_named(entry, data, value, said):
    name = entry.measured[0]
    if said == "missing" and name in SIGNAL:  # a signal may have gaps, and a cluster may not
        name = "cluster"
    column = data[name].astype(type(value) if value != "x" else object).mask(data.index == 1, value)
    with pytest.raises(sk.DataError, match=f"'{name}'.*{said}"):
        entry.fit(data.assign(**{name: column}))


def test_something_other_than_a_table_is_refused(entry, data):
    with pytest.raises(sk.DataError, match="DataFrame"):
        entry.fit(data.to_numpy())
    with pytest.raises(sk.DataError, match="no rows"):
        entry.fit(data.iloc[:0])


def test_displays_say_what_on_how_many_and_the_notes(result):
    noted = with_findings(result, [Caution("mind", "Mind <b>this</b>.")])
    assert result.title in repr(noted) and "Mind <b>this</b>." in repr(noted)
    assert re.search(r"\d", result.sample) and result.terms[0] in repr(noted)
    assert "Mind &lt;b&gt;this&lt;/b&gt;." in noted._repr_html_()


def test_it_can_be_sent_to_another_process(result):
    assert_same(pickle.loads(pickle.dumps(result)), result, 0)


@pytest.mark.slow
def test_it_has_a_valid_chart_and_an_offline_report(result, tmp_path):
    assert sk.plot(result).to_dict()["vconcat"]
    page = sk.report(result, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<svg" in page and "NaN" not in page
    assert not re.search(r'<script|<link|(src|href)="(?!data:)', page)
