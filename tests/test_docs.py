import re
from pathlib import Path

import pytest

import surrokit as sk
import surrokit_widgets as sw
from surrokit.core.runtime.limits import LIMITS

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
WITH_EXAMPLES = [
    path for path, text in PAGES.items() if "```python" in text and path.parent != ROOT
]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.S)), names)
    assert names["sk"] is sk


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
            path = (page.parent / target).resolve()
            assert path.exists(), (page, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.M)
            assert anchor in ["", *(re.sub(r"\W+", "-", h.lower()) for h in headings)], (
                page,
                anchor,
            )


def test_the_docs_name_every_export_and_limit():
    everything = "".join(PAGES.values())
    for module in (sk, sk.datasets, sk.images, sw):
        assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", everything)]
    for what, limit in LIMITS.items():
        assert f"| {what.capitalize()} | {limit:,} |" in everything
