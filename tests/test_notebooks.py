import re
from pathlib import Path

import nbformat
import pytest

from docs.tools import claims
from docs.tools.executed import code_cells, executed, is_hidden, needs_real_data

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb")) + sorted(FOLDER.glob("case_studies/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def printed(cell, stream="stdout"):
    return "".join(output.text for output in cell.outputs if output.get("name") == stream)


@each_notebook
def test_it_has_no_outputs_and_its_links_and_claims_point_somewhere(path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    for cell in (cell for cell in notebook.cells if cell.cell_type == "markdown"):
        for link in re.findall(r"\]\((?!http)([^)#]+)", cell.source):
            # The extension copies the notebooks, and nothing else, to the user's folder.
            assert (path.parent / link).exists() and link.endswith(".ipynb"), link
        for claim in cell.metadata.get("claims", []):
            assert claim["says"] in " ".join(cell.source.split())


@each_notebook
def test_it_runs_with_true_claims_and_solutions_that_are_marked_correct(path, request):
    if needs_real_data(path):
        request.getfixturevalue("real_data")
    cells = code_cells(executed(path))  # a claim that is not true fails here
    noise = [o.text for cell in cells for o in cell.outputs if o.get("name") == "stderr"]
    assert not [text for text in noise if "SurrokitWarning" not in text]
    marked = [cell for cell in cells if re.search(r"exercise_\d\.check\(", cell.source)]
    verdicts = ["Correct." if is_hidden(cell) else "Not answered yet." for cell in marked]
    assert verdicts == ["Not answered yet.", "Correct."] * (len(marked) // 2)
    for cell, verdict in zip(marked, verdicts, strict=True):
        assert verdict in printed(cell), cell.source


def test_a_claim_fails_on_a_number_that_is_wrong_in_its_last_digit():
    variables = {"effect": -0.144, "share": 0.561, "farms": 2000}
    check = "quotes(effect, share, farms)"
    claims.verify([{"says": "is \N{MINUS SIGN}0.14, or 56% of 2,000", "check": check}], variables)
    for says in ("is -0.15, or 56% of 2,000", "is 0.14, or 56% of 2,000", "is -0.14, or 56%"):
        with pytest.raises(AssertionError, match="is not so"):
            claims.verify([{"says": says, "check": check}], variables)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("[0-9]*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_has_the_parts_that_the_teachers_page_promises(path):
    text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
    parts = ["The data", "Make a guess", "The obvious answer", "The fix, by hand"]
    parts += ["The same with surrokit", "Break an assumption", "Writing it up", "Exercises"]
    assert re.findall(f"^## ({'|'.join(parts)})", text, re.M) == parts
    assert text.count(".check(...)") == 3
    assert path.name in (FOLDER.parent / "docs" / "teaching.md").read_text("utf-8")
