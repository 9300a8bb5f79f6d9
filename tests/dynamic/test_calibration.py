"""Quick versions of the simulations in benchmarks/calibration."""

import pytest

from benchmarks.calibration import dynamic, panels
from tests.helpers import assert_calibrated

pytestmark = pytest.mark.slow

CASES = dynamic.DYNAMIC | dynamic.LONG_TERM | panels.OVERLAP | panels.LONG_TERM


@pytest.mark.parametrize("name", CASES)
def test_bias_and_coverage(name):
    assert_calibrated(CASES[name], 40)


@pytest.mark.parametrize("case", [panels.fixed, panels.weighted, panels.dropout])
def test_the_options_for_panels(case):
    """Their comparators fail too narrowly to show in so few runs."""
    assert_calibrated(lambda seed: [row for row in case(seed) if row["label"][0] != "*"], 40)
