"""Every public function documents itself."""

import doctest
import inspect
import os
import re

import pytest

import surrokit as sk
import surrokit_widgets as sw

FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sk, sk.images, sk.datasets, sw)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_documents_itself_with_an_example_that_runs(name, tmp_path, monkeypatch):
    function = FUNCTIONS[name]
    text, parameters = inspect.getdoc(function), inspect.signature(function).parameters
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.M | re.S))
    assert {"Returns", "References", "Examples"} <= {*sections}
    listed = re.findall(r"^(\w[\w, ]*)", sections.get("Parameters", ""), re.M)
    assert {*parameters} == {*re.findall(r"\w+", " ".join(listed))}
    if function.__module__.endswith("datasets.public") and "SURROKIT_DATA" not in os.environ:
        pytest.skip("needs the real data: set SURROKIT_DATA")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(step.want for step in example.examples)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
