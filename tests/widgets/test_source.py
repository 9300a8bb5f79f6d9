from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from surrokit_widgets import source


def test_runs_of_numbers_are_short_and_everything_reads_back():
    values = [*range(3, 500), 7, 8, True, "a'", 2.0, *range(-2, 3)]
    assert source.literal(values) == """[*range(3, 500), 7, 8, True, "a'", 2.0, *range(-2, 3)]"""


def test_a_range_is_rounded_only_as_far_as_it_picks_the_same_values():
    values = pd.Series([0.1, 1.2999, 1.31, np.nan])
    assert source.rounded_range(values, 0.0512345, 1.2999999999999994) == (0.051, 1.3)
    assert source.rounded_range(values, 0.10041, 1.29949) == (0.1004, 1.299)


@pytest.fixture
def variables(monkeypatch):
    shell = SimpleNamespace(user_ns={})
    monkeypatch.setattr(source, "get_ipython", lambda: shell)
    return shell.user_ns


def test_code_uses_the_notebooks_own_name(variables):
    fit, other = object(), object()
    variables.update(result=other, _=fit, Out={3: fit}, fits={"a": fit})
    assert source.name_of(fit) == "fits['a']"
    variables["proxy"] = fit
    assert source.name_of(fit) == "proxy"
    with source.use_name(fit, "first"):
        assert (source.name_of(fit), source.name_of(other)) == ("first", "result")


def test_a_result_without_a_name_is_given_one_once_and_the_code_says_so(variables):
    fit = object()
    variables["explored_1"] = "the user's own"
    code = source.with_imports([f"shown = {source.name_of(fit)}", f"too = {source.name_of(fit)}"])
    assert "now explored_2" in code and len(variables) == 2
    exec(code, variables)
    assert variables["shown"] is variables["too"] is fit
