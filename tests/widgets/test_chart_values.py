import datetime
import json
import uuid
from decimal import Decimal

import altair as alt
import numpy as np
import pandas as pd
import pytest

import surrokit_widgets as sw

MONTHS = pd.PeriodIndex(["2024-01", None], freq="M")


@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize(
    ("column", "sent"),
    [
        (MONTHS, "2024-01"),
        (pd.Categorical(MONTHS), "2024-01"),
        (pd.to_timedelta(["1 min", None]), 60),
        ([Decimal("1.5"), Decimal("NaN")], 1.5),
        (pd.cut([1, 9], [0, 2]), "(0, 2]"),
        ([datetime.date(2024, 1, 2), None], "2024-01-02"),
        ([datetime.time(9, 30), None], "09:30:00"),
        (pd.Series([datetime.datetime(2024, 1, 2), pd.NaT], dtype=object), "2024-01-02T00:00:00"),
        (pd.array([3, None], "Int64"), 3),
        (pd.array([True, None], "boolean"), True),
        (np.array([0.5, np.inf], np.float16), 0.5),
        ([b"\xff", None], "\\xff"),
        ([uuid.UUID(int=0), None], "00000000-0000-0000-0000-000000000000"),
        ([np.array([1, np.nan]), None], [1, None]),
    ],
)
def test_a_column_of_any_type_can_be_sent(column, sent, inline):
    frame = pd.DataFrame({"x": column})
    before = frame.copy()
    spec = alt.Chart(frame if inline else alt.NamedData("rows")).mark_point().encode(x="x:O")
    chart = sw.Chart(spec, None if inline else {"rows": frame})
    state = json.loads(json.dumps(chart.get_state(), allow_nan=False))
    (table,) = (state["_content"]["tables"] | state["_given"] | state["_rows"]).values()
    assert table["columns"] == {"x": [sent, None]}
    assert frame.dtypes.equals(before.dtypes)
