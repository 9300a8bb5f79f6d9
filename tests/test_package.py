"""The package as users install it."""

import os
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.browser.lab import need_chromium, running_lab

ROOT = Path(__file__).parent.parent


def run(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(route, folder):
    """Installs a copy of the checkout in a new environment. Gives its Python and its packages."""
    source = folder / "source"
    # The wheel takes the extension as this checkout has built it, and git has only its source.
    unwanted = ["__pycache__", "node_modules", *["dist"] * (route == "git")]
    for name in ("surrokit", "widgets", "notebooks"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns(*unwanted))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, source)
        (target,) = folder.glob("*.whl")
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
            run(*git, *step, cwd=source)
        target = f"git+{source.as_uri()}"
    # The new environment borrows this one's dependencies, but not its editable surrokit.
    venv.create(folder / "env")
    python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    packages = Path(
        run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    )
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = "--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "-I"
    run(python, "-m", "pip", "install", *options, target)
    shutil.rmtree(source, ignore_errors=True)
    return python, packages


def borrow_jupyterlab(python):
    ours, theirs = Path(sys.prefix, "share/jupyter"), python.parents[1] / "share/jupyter"
    for path in (ours / "lab", *ours.glob("labextensions/*")):
        if path.name != "surrokit":
            shutil.copytree(path, theirs / path.relative_to(ours))


@pytest.fixture
def outside(tmp_path, monkeypatch):
    for name in ("PYTHONPATH", "JUPYTER_PATH"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_readmes_analysis_and_the_launcher_work_outside_the_checkout(route, outside):
    python, packages = install(route, outside)
    analysis = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    more = "import surrokit_widgets as sw; sw.explore(result); print(sk.__file__, sw.__file__)"
    printed = run(python, "-c", analysis + more, cwd=outside)
    assert printed.count(str(packages)) == 2 and "Common practice" in printed
    assert "<svg" in (outside / "report.html").read_text("utf-8")
    assert (packages / "surrokit/py.typed").exists() and (
        packages / "surrokit_widgets/py.typed"
    ).exists()

    borrow_jupyterlab(python)
    command = [python, "-m", "jupyterlab.labextensions", "list"]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert re.search(r"surrokit v\S+ \S*enabled\S* \S*OK", listed), listed
    if route == "git":  # which installs by way of a wheel
        need_chromium()
        with running_lab(outside, python) as lab:
            window = lab.launcher().start("surrokit workbench")
            window.page.locator(".surrokit-workbench nav").wait_for()
            assert window.python("sw.__file__").startswith(str(packages))
            window.command("surrokit:tutorials")
            window.page.locator(".jp-RenderedMarkdown a[href*='.ipynb']").first.wait_for()
            assert not window.outside


@pytest.mark.slow
def test_without_npms_packages_the_rest_installs_and_says_what_is_missing(outside, monkeypatch):
    monkeypatch.setenv("npm_config_offline", "true")
    monkeypatch.setenv("npm_config_cache", str(outside / "empty"))
    python, _ = install("git", outside)
    assert not (outside / "env/share/jupyter/labextensions").exists()
    code = "import surrokit_widgets as sw; print(sw.explore.__name__)"
    done = subprocess.run([python, "-c", code], cwd=outside, capture_output=True, text=True)
    assert done.stdout == "explore\n"
    assert "extension could not be built" in done.stderr and "with npm failed" in done.stderr
    assert Path(done.stderr.split("this warning, delete ")[1].splitlines()[0]).exists()


@pytest.mark.slow
def test_the_demo_prints_its_result_and_writes_a_report(tmp_path):
    printed = run(sys.executable, "-m", "surrokit.demo", cwd=tmp_path)
    assert "Common practice" in printed and "true effect" in printed
    assert "data:image/png" in (tmp_path / "report.html").read_text("utf-8")


def test_importing_loads_nothing_heavy():
    loaded = run(sys.executable, "-c", "import sys, surrokit; print(*sys.modules)").split()
    assert not {"torch", "sklearn", "pandas", "altair", "numpy"} & set(loaded)


WITHOUT = """
import importlib.abc, sys

class Absent(importlib.abc.MetaPathFinder):
    def find_spec(self, name, *_):
        if name.split(".")[0] in sys.argv[1:]:
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent())
"""
TORCH = ["torch", "torchvision"]
GEO = ["rasterio", "PIL", "pyarrow", "xarray", "dask", "geopandas", "shapely", "exactextract"]
BASE = """
import surrokit as sk, surrokit_widgets as sw

trial = sk.datasets.remote_trial()
roles = {"treatment": "treatment", "outcome": "outcome"}
result = sk.remote_effect(trial.data, **roles, rsv=trial.rsv)
sk.report(result, "report.html")
assert not sw.explore(result).error
for call in (
    lambda: sk.remote_effect(trial.data, **roles, rsv=trial.rsv, learner="neural"),
    lambda: sk.images.Backbone().transform(sk.datasets.farmland(4, 0).rsv),
    lambda: sk.images.chips("scene.tif", trial.data),
    lambda: sk.images.cube("scene.tif"),
    lambda: sk.images.summaries("scene.tif", trial.data),
    lambda: sk.read_table("plots.gpkg"),
):
    try:
        call()
    except ImportError as error:
        print(error)
"""


@pytest.mark.slow
def test_the_base_install_runs_all_but_images_and_names_the_extra(tmp_path):
    printed = run(sys.executable, "-c", WITHOUT + BASE, *TORCH, *GEO, "duckdb", cwd=tmp_path)
    extras = [re.search(r'pip install ".+\[(\w+)\]', line)[1] for line in printed.splitlines()]
    assert extras == ["images"] * 3 + ["geo"] * 3


IMAGERY = """
import pathlib, surrokit as sk
from tests.images import ground

cube = sk.images.cube(ground.write(pathlib.Path(sys.argv.pop()), ground.COUNTS))
plots = ground.blobs(5, (40, 48), 5)
print(sk.images.summaries(cube, plots).shape)
print(sk.images.Mosaiks(8).fit_transform(sk.images.chips(cube, plots, 8)).shape)
"""


@pytest.mark.slow
def test_imagery_needs_no_torch(tmp_path):
    printed = run(sys.executable, "-c", WITHOUT + IMAGERY, *TORCH, tmp_path / "a.tif", cwd=ROOT)
    assert printed.splitlines() == ["(5, 4)", "(5, 8)"]
