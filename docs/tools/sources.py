"""Lays out the repository's pages and notebooks, with their outputs, as Sphinx wants them.

The pages are plain Markdown, so that they read well in the repository too. All that only Sphinx
understands is added here.
"""

import os
import re
import shutil
from pathlib import Path
from tempfile import gettempdir

import nbformat
from nbformat import NotebookNode, v4

from docs.tools import reference
from docs.tools.executed import (
    ROOT,
    code_cells,
    executed,
    is_hidden,
    needs_real_data,
    read,
    restore,
)

DOCS = ROOT / "docs"
_RENAMED = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "upgrading.md",
}
PAGES = [*(ROOT / name for name in _RENAMED), *sorted(DOCS.glob("*.md"))]
NOTEBOOKS = sorted([*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("notebooks/case_studies/*.ipynb")])

# The sidebar. A page that is missing here fails the build.
CONTENTS = {
    "Getting started": "start install upgrading results glossary",
    "Methods": "remote designs planning proxy bridge dynamic surrogate",
    "Your data": "images exports files scale migrating",
    "In Jupyter": "jupyter workbench views map",
    "Tutorials": "notebooks/start notebooks/[0-9]_* notebooks/[0-9][0-9]_* teaching",
    "Case studies": "notebooks/case_studies/*",
    "Evidence": "calibration stress speed",
    "Look up": "reference cautions papers",
    "Development": "contributing architecture",
}
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)([^)#\s]+)(?=(?:#[^)\s]*)?\))")
_TEMPORARY = re.compile(rf"{re.escape(os.path.realpath(gettempdir()))}[/\\]tmp\w+")
_WARNING = re.compile(r"^\S+\.py:\d+: (\w+Warning: .*\n)(?:  .*\n)?", re.M)
_STILL = """\
:::{tip}
This page is a still copy of `NAME`. To run it, or to move its sliders, open it with `make lab`.
:::"""
_WITHOUT_DATA = """\
:::{note}
This case study needs real data, which were not at hand when the site was built, so its code is
shown without outputs. Run the notebook to see them, or set `SURROKIT_DATA` and build again.
:::"""


def lay_out(folder: Path, draft: bool) -> None:
    folder.mkdir(parents=True)
    toctrees = {
        "README.md": [_toctree(names.split(), caption) for caption, names in CONTENTS.items()],
        "reference.md": [_toctree(reference.write(folder))],
    }
    # The workbench's launcher card leaves notebooks of its own beside the tutorials.
    for path in PAGES + [path for path in NOTEBOOKS if not path.name.startswith("Workbench")]:
        notebook = _with_outputs(path, draft)
        cells = [cell for cell in notebook.cells if not is_hidden(cell)]
        if path.suffix == ".ipynb":
            cells[0].source = _introduced(cells[0].source, path)
        for cell in cells:
            if cell.cell_type == "markdown":
                cell.source = _relinked(cell.source, path, folder).replace(" ± ", "\xa0±\xa0")
            elif cell.cell_type == "code":
                cell.outputs = [out for out in map(_for_reading, cell.outputs) if out]
        cells += map(v4.new_markdown_cell, toctrees.get(path.name, []))
        target = folder / _place(path).with_suffix(".ipynb")
        target.parent.mkdir(parents=True, exist_ok=True)
        language = {"language_info": {"name": "python", "pygments_lexer": "ipython3"}}
        for number, cell in enumerate(cells):
            cell.id = str(number)
        nbformat.write(v4.new_notebook(cells=cells, metadata=language), target)


def _with_outputs(path: Path, draft: bool) -> NotebookNode:
    notebook = read(path)
    if _lacks_data(path):
        return notebook
    if draft:
        restore(path, notebook, stale=True)
    elif code_cells(notebook):
        print(f"Outputs of {path.relative_to(ROOT)}", flush=True)
        notebook = executed(path)
    return notebook


def _lacks_data(path: Path) -> bool:
    return needs_real_data(path) and not os.environ.get("SURROKIT_DATA")


def _introduced(first_cell: str, path: Path) -> str:
    """A note goes under a notebook's title. The guides call a tutorial by its number."""
    title, _, rest = first_cell.partition("\n")
    number = path.name.split("_")[0]
    if number.isdigit():
        title = title.replace("# ", f"# {number}. ", 1)
    note = _WITHOUT_DATA if _lacks_data(path) else _STILL.replace("NAME", path.name)
    return "\n\n".join([title, note, rest])


def _place(path: Path) -> Path:
    """Where a file of the repository stands in the site."""
    inside = path.relative_to(DOCS if DOCS in path.parents else ROOT)
    return Path(_RENAMED.get(inside.as_posix(), inside))


def _relinked(text: str, page: Path, folder: Path) -> str:
    """Links lead to their targets' places in the site. A picture or other file is copied there."""

    def moved(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(page.parent / link[1]))
        if not target.is_file():
            return link[1]  # Sphinx reports it
        place = _place(target)
        if target.suffix in (".md", ".ipynb"):
            place = place.with_suffix(".ipynb")
        else:
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, folder / place)
        return Path(os.path.relpath(place, _place(page).parent)).as_posix()

    return _LINK.sub(moved, text)


def _for_reading(output: NotebookNode) -> NotebookNode | None:
    """Without this machine's paths, and without live widgets, which would need a kernel and
    scripts from the internet. A view's picture stays."""
    if "text" in output:
        output.text = _TEMPORARY.sub("/your/folder", _WARNING.sub(r"\1", output.text))
    shown = output.get("data", {})
    if shown.pop("application/vnd.jupyter.widget-view+json", None) and {*shown} <= {"text/plain"}:
        return None
    return output


def _toctree(names: list[str], caption: str = "") -> str:
    options = [":hidden:", ":glob:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["```{toctree}", *options, "", *names, "```"])
