import re

import pytest
import yaml

import surrokit as sk
from docs.tools import links, reference
from docs.tools.executed import ROOT, code_cells, executed, is_hidden
from docs.tools.sources import PAGES
from surrokit.charts.plotting import charts_of
from surrokit.core.runtime.limits import LIMITS
from surrokit.storage.schema import FORMAT_VERSION

TEXTS = {path.name: path.read_text("utf-8") for path in PAGES}
WITH_EXAMPLES = [path for path in PAGES if "```python" in TEXTS[path.name]]
# With two decimals or more, a number in the prose is nearly always read off an output.
FIGURE = re.compile(r"(?<![\w.])\d+\.\d{2,}(?!\w|\.\d)")
NOT_PROSE = re.compile(r"`.*?`|\(http.*?\)|^\|.*|Python \S+", re.M)


def shown(cell):
    """The cell's code, and the text of its outputs."""
    texts = [out.get("text") or out.get("data", {}).get("text/plain", "") for out in cell.outputs]
    return "\n".join([cell.source, *texts])


def unfounded_figures(cells):
    """Those in the prose beside an example that neither it nor one of the page's checks gives."""
    sections = [([], [])]
    for cell in cells:
        if cell.cell_type == "markdown":
            first, *others = re.split(r"^#+ ", NOT_PROSE.sub("", cell.source), flags=re.M)
            sections[-1][0].append(first)
            sections += [([text], []) for text in others]
        elif not is_hidden(cell):
            sections[-1][1].append(shown(cell))
    checks = [cell.source for cell in cells if is_hidden(cell)]
    return [
        figure
        for prose, examples in sections
        for figure in FIGURE.findall("".join(prose))
        if examples and figure not in FIGURE.findall("\n".join(examples + checks))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_run_without_a_warning_and_give_what_the_prose_says(page):
    notebook = executed(page)  # a check that is not true fails here
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    assert not unfounded_figures(notebook.cells)


def test_no_example_escapes_the_tests():
    for name, text in TEXTS.items():
        assert set(re.findall(r"^ *```(\S+)", text, re.M)) <= {"python", "sh", "text"}, name


def test_the_reference_lists_every_export():
    assert not [name for name in reference.exports() if f"`{name}`" not in TEXTS["reference.md"]]


def test_the_pages_state_todays_limits_charts_and_format():
    for what, limit in LIMITS.items():
        assert f"| {what.capitalize()} | {limit:,} |" in TEXTS["scale.md"]
    rows = re.findall(r"^\| `sk\.(\w+)` \| (.*) \|$", TEXTS["results.md"], re.M)
    assert rows
    for name, kinds in rows:
        drawn = charts_of(object.__new__(getattr(sk, name)))
        assert [*re.findall(r"`(\w+)`", kinds), "estimates"] == list(drawn)
    assert f"| `format_version` | {FORMAT_VERSION} |" in TEXTS["files.md"]
    assert f"\n| {FORMAT_VERSION} | " in TEXTS["files.md"]


def test_the_citation_has_this_version_and_the_papers_of_the_manual():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == sk.__version__ and len(citation["references"]) == 5
    for paper in citation["references"]:
        assert f"({paper['year']}). [{paper['title']}]" in TEXTS["papers.md"]
        assert paper["url"] in TEXTS["papers.md"]


def test_the_sites_check_finds_broken_links_and_what_needs_a_network(tmp_path):
    (tmp_path / "a.html").write_text('<h1 id="top">A</h1><a href="https://example.org">fine</a>')
    (tmp_path / "b.html").write_text(
        '<a href="a.html#top"></a><a href="a.html#gone"></a><img src="none.png">'
        '<img src="data:image/png;base64,AA"><script src="https://example.org/x.js"></script>'
    )
    assert links.faults(tmp_path) == [
        "b.html links to a.html#gone, which has no such anchor",
        "b.html links to none.png, which does not exist",
        "b.html loads https://example.org/x.js from the network",
    ]
