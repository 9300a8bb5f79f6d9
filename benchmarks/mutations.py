"""Whether the tests notice a slip in the formulas: `python -m benchmarks.mutations [WORD ...]`.

Each sign, factor, power and small whole number in the `equations` is changed in turn, in memory,
and that method's plain versions are run. The record is left out, since it shows only that a number
changed. WORD picks the files whose path holds it. This needs `fork`, so not Windows.
"""

import ast
import contextlib
import copy
import importlib.machinery
import io
import multiprocessing
import os
import signal
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
TESTS = {
    "remote": "test_equations test_link test_estimation",
    "panels": "test_equations test_policy_equations",
    "surrogate": "test_equations test_plain_version",
    "experiments": "test_scatter_equations test_proxy_equations test_bridge_equations test_reml "
    "test_covariance test_proxy test_decisions",
}
SWAPS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.Pow: ast.Mult,
}


def mutated(node):
    """The node with one slip in it, or None."""
    node = copy.copy(node)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return node.operand
    if isinstance(node, ast.BinOp | ast.AugAssign) and type(node.op) in SWAPS:
        node.op = SWAPS[type(node.op)]()
        return node
    return None


def slips(path):
    """Each slip's line, description and syntax tree."""
    source = path.read_text("utf-8")
    for position, node in enumerate(ast.walk(ast.parse(source))):
        changes = [mutated(node)]
        for side in ("left", "right") if isinstance(node, ast.BinOp) else ():
            number = getattr(getattr(node, side), "value", None)
            if type(number) is int:  # a factor, a power, or a count of degrees of freedom
                changes.append(copy.copy(node))
                setattr(changes[-1], side, ast.Constant(number + 1))
        for change in filter(None, changes):
            tree = ast.parse(source)
            target = list(ast.walk(tree))[position]
            target.__class__, target.__dict__ = type(change), vars(change)
            said = f"{ast.unparse(node)[:70]}  ->  {ast.unparse(change)[:70]}"
            yield node.lineno, said, ast.fix_missing_locations(tree)


def passes(job):
    """Runs in a process of its own, which imports the changed module in place of the real one."""
    import pytest

    path, _, _, tree = job
    original = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader, name):
        return compile(tree, path, "exec") if Path(loader.path) == path else original(loader, name)

    importlib.machinery.SourceFileLoader.get_code = get_code
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(120)
    method = path.parent.name
    files = [f"{method}/{name}.py" for name in TESTS[method].split()]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        options = ["-xq", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
        return pytest.main([*options, *(str(ROOT / "tests" / name) for name in files)]) == 0


def main(words):
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    for library in ("pytest", "pandas", "narwhals", "scipy.stats", "sklearn.ensemble"):
        importlib.import_module(library)  # once, before the forks
    paths = [
        path
        for path in sorted(ROOT.glob("surrokit/**/*.py"))
        if "equations" in str(path.relative_to(ROOT))
    ]
    paths = [path for path in paths if not words or any(word in str(path) for word in words)]
    unchanged = [(path, 0, "", ast.parse(path.read_text("utf-8"))) for path in paths]
    jobs = [(path, *slip) for path in paths for slip in slips(path)]
    with multiprocessing.get_context("fork").Pool(maxtasksperchild=1) as pool:
        if not all(pool.map(passes, unchanged, 1)):
            sys.exit("The tests fail without any change.")
        missed = [job for job, passed in zip(jobs, pool.imap(passes, jobs), strict=True) if passed]
    for path, line, said, _ in missed:
        print(f"{path.relative_to(ROOT)}:{line}  {said}")
    print(f"The tests noticed {len(jobs) - len(missed)} of {len(jobs)} slips.")


if __name__ == "__main__":
    main(sys.argv[1:])
