"""The registry of cautions, against the code that raises them."""

import ast
import re
import string
from pathlib import Path

import pandas as pd
import pytest

import surrokit as sk
from docs.tools import cautions as cautions_page
from surrokit.core.runtime.cautions import attach, caution, cautions_in, collect, issue, registry

SOURCES = [path.read_text("utf-8") for path in Path(sk.__file__).parent.rglob("*.py")]
CALLS = [
    node
    for text in SOURCES
    for node in ast.walk(ast.parse(text))
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "caution"
    if isinstance(node.args[0], ast.Constant)
]


def fields_of(template):
    names = [name for _, name, _, _ in string.Formatter().parse(template) if name]
    return {re.match(r"\w+", name)[0] for name in names} - {"threshold"}


def test_every_call_fills_in_its_message():
    for call in CALLS:
        code, *variant = call.args
        entry, given = registry()[code.value], {keyword.arg for keyword in call.keywords}
        templates = entry.message if isinstance(entry.message, dict) else {"": entry.message}
        assert bool(variant) == isinstance(entry.message, dict), code.value
        if variant and isinstance(variant[0], ast.Constant):
            templates = {"": templates[variant[0].value]}
        elif variant:  # chosen as it runs, from among those that no other call names
            named = {ast.unparse(c.args[1]) for c in CALLS if c.args[0].value == code.value}
            templates = {name: text for name, text in templates.items() if repr(name) not in named}
        for template in templates.values():
            assert template and (None in given or fields_of(template) <= given), code.value
        assert "warn" not in given or entry.warns == "sometimes", code.value


def test_every_entry_is_raised_somewhere_and_explains_its_threshold():
    for code, entry in registry().items():
        assert entry.message and any(f'"{code}"' in text for text in SOURCES), code
        assert bool(entry.reason) == (entry.threshold is not None), code


def digits(values):
    return caution("row-below-table", rows="1 row", cells=values)


def test_cautions_that_differ_only_in_their_units_warn_once_and_reach_every_block():
    heard = []
    with sk.monitor(warning=heard.append), collect() as outer, collect() as inner:
        issue([digits("'01'"), digits("'02'")])
    assert heard == outer == inner == [digits("'01'")]
    assert "01" in heard[0] and "01" not in heard[0].without_units


def test_a_quiet_block_keeps_its_cautions_to_itself():
    with collect() as outer, collect(quiet=True) as inner:
        issue(digits("'01'"))
    assert not outer and len(inner) == 1


def test_a_frame_carries_cautions_through_parquet_and_warns_no_more(tmp_path):
    pytest.importorskip("pyarrow")
    attach(pd.DataFrame({"a": [1]}), [digits("'01'")]).to_parquet(tmp_path / "frame")
    with collect(cautions_in(pd.read_parquet(tmp_path / "frame"))) as kept:
        pass
    assert [(one.code, one.warns) for one in kept] == [("row-below-table", True)]


def test_the_manual_has_every_entry_as_the_registry_does():
    page = cautions_page.PAGE.read_text("utf-8")
    assert page == cautions_page.page(), "run make cautions"
    assert sorted(re.findall(r"^### (.*)", page, re.M)) == sorted(registry())
    assert {*re.findall(r"\]\(#(.*?)\)", page)} <= {*registry()}


def test_a_caution_about_earlier_data_does_not_silence_one_about_new_data():
    heard = []
    with sk.monitor(warning=heard.append), collect([digits("'01'")]) as kept:
        issue([digits("'01'")])
    with sk.monitor(warning=heard.append), collect([digits("'01'")]) as both:
        issue([digits("'02'")])
    assert len(kept) == 1 and len(both) == 2 and heard == [digits("'02'")]
