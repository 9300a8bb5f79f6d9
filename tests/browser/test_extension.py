"""The extension's ways in: the launcher, the file browser's menu and a saved result."""

import ast
import secrets

import nbformat
import pandas as pd
import pytest

import surrokit as sk
from tests.browser.lab import PANEL, Notebook
from widgets.extension.builder import NOTEBOOKS

pytestmark = pytest.mark.slow

AWKWARD = "it's \");1+{0}\\ $a$ \u2028é"


@pytest.fixture
def folder(lab):
    """Holds a table and a saved result, whose names would break code that pasted them in."""
    path = lab.folder / f"my files {secrets.token_hex(2)}"
    path.mkdir()
    pd.DataFrame({"rainfall": [1, 2, 3], "paid": [0, 1, 0]}).to_csv(path / f"{AWKWARD}.csv")
    tests = sk.datasets.ab_tests(100, 200_000).experiments
    sk.save(sk.proxy_metric(tests, outcome="outcome", surrogates="s1"), path / "it's #1.surrokit")
    return path


def item(window, name):
    return window.page.locator(".jp-DirListing-item", has_text=name)


def test_the_tutorials_card_copies_them_once_and_keeps_the_users_edits(lab, folder):
    mine = folder / "surrokit-tutorials" / "start.ipynb"
    mine.parent.mkdir()
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell("My notes")]), mine
    )
    window = lab.launcher(folder.name)
    window.page.locator(".jp-LauncherCard", has_text="surrokit tutorials").click()
    window.page.locator(".jp-RenderedMarkdown", has_text="My notes").wait_for()
    found = {*mine.parent.rglob("*.ipynb")} - {*mine.parent.rglob("*-checkpoint.ipynb")}
    copies = {path.relative_to(mine.parent) for path in found}
    assert len(copies) > 5 and len({path.parent for path in copies}) > 1
    for name in copies - {mine.relative_to(mine.parent)}:
        copy, original = (nbformat.read(root / name, 4) for root in (mine.parent, NOTEBOOKS))
        assert [cell.source for cell in copy.cells] == [cell.source for cell in original.cells]

    window.command("surrokit:tutorials", cwd=f"{folder.name}/surrokit-tutorials")
    assert not (mine.parent / "surrokit-tutorials").exists()


def test_a_double_click_opens_a_saved_result_and_overwrites_nothing(lab, folder):
    (folder / "it's #1.ipynb").write_text("mine")
    window = lab.launcher(folder.name)
    item(window, "#1.surrokit").dblclick()
    window.started().page.locator(".surrokit-view canvas").first.wait_for()
    assert window.python("result.terms") == ["s1"]

    item(window, "#1.surrokit").dblclick()
    window.page.wait_for_function(f"{PANEL}?.model?.cells?.get(0).executionCount > 1")
    assert {path.name for path in folder.glob("*.ipynb")} == {"it's #1.ipynb", "it's #1 2.ipynb"}
    assert (folder / "it's #1.ipynb").read_text() == "mine"


def test_the_menu_offers_the_workbench_for_tables_alone(lab, folder):
    window = lab.launcher(folder.name)
    analyse = window.page.get_by_role("menuitem", name="Analyse with surrokit")
    item(window, "#1.surrokit").click(button="right")
    window.page.get_by_role("menuitem", name="Rename").wait_for()
    assert not analyse.is_visible()
    window.page.keyboard.press("Escape")
    item(window, ".csv").click(button="right")
    analyse.click()
    window.started().page.locator(".surrokit-workbench").get_by_text("3 rows").first.wait_for()
    source = window.page.evaluate(f"{PANEL}.model.cells.get(0).sharedModel.source")
    (call,) = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    assert [ast.literal_eval(argument) for argument in call.args] == [f"{AWKWARD}.csv"]


def test_notebook_7_starts_the_workbench_and_opens_a_saved_result(lab, folder):
    window = lab.visit(f"tree/{folder.name}")
    files = window.page

    def follow(click, shown):
        with files.context.expect_page() as opened:
            click()
        opened.value.locator(shown).first.wait_for()
        Notebook(opened.value, lab.outside).close()

    saved = item(window, "#1.surrokit")
    saved.wait_for()
    files.get_by_role("menuitem", name="File", exact=True).click()
    files.locator(".lm-Menu").get_by_text("New", exact=True).click()
    follow(
        files.get_by_role("menuitem", name="surrokit workbench").click, ".surrokit-workbench nav"
    )
    follow(saved.dblclick, ".surrokit-view canvas")
    assert {path.name for path in folder.glob("*.ipynb")} == {"Workbench.ipynb", "it's #1.ipynb"}


def test_a_view_puts_its_code_in_a_cell_below_or_else_shows_it(notebook):
    lab = notebook("from surrokit_widgets.cells import NewCell\nnew = NewCell()\nnew", "'last'")
    lab.page.locator(".jp-OutputArea [role=status]").wait_for(state="attached")
    lab.python("0", before="new.insert('x = \"<b>\"')")
    lab.page.get_by_text("The code is in a new cell below.").wait_for()
    sources = lab.page.evaluate(f"{PANEL}.model.toJSON().cells.map(cell => cell.source)")
    assert sources[2:] == ['x = "<b>"', "'last'"]

    unheard = "addEventListener('surrokit:new-cell', event => event.stopPropagation(), true)"
    lab.page.evaluate(unheard)
    lab.python("0", before="new.insert('y = \"<b>\"')")
    assert lab.page.locator("[role=status] pre").inner_text() == 'y = "<b>"'
