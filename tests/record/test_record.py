"""No number and no caution changes unless the record is rewritten with it."""

import json

import pytest

from tests.record.cases import CASES, ROUGH
from tests.record.recording import RECORD, recorded

EXPECTED = {one["case"]: one for one in map(json.loads, RECORD.read_text().splitlines())}


def leaves(nested):
    return [leaf for part in nested for leaf in leaves(part)] if type(nested) is list else [nested]


def numbers_and_text(case):
    everything = leaves([case["answers"], case["warnings"]])
    text = [leaf for leaf in everything if isinstance(leaf, str)]
    numbers = [leaf for leaf in everything if isinstance(leaf, float)]
    return numbers, text


@pytest.mark.parametrize("name", CASES)
def test_the_case_gives_what_is_on_record(name):
    rough = any(word in name for word in ROUGH)
    numbers, text = numbers_and_text(recorded(name))
    expected_numbers, expected_text = numbers_and_text(EXPECTED[name])
    assert text == expected_text
    # Processors round differently, and nearly collinear columns magnify that to about 1e-9.
    tolerance = 1e-2 if rough else 1e-8
    assert numbers == pytest.approx(expected_numbers, rel=tolerance, abs=tolerance)
