"""The written schema, against the classes of today and the files of past releases."""

import dataclasses
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import surrokit as sk
from surrokit.storage import classes
from surrokit.storage.schema import FIELDS

SAVED = Path(__file__).parent / "saved"
# Nothing reads `faded` or `most_folds`. test_saving.py compares the last two's intervals.
RESHAPED = {"is", "faded", "most_folds", "_unbounded", "_curves"}
# What a fit needs only while it runs, and the functions that are given on loading.
NOT_STORED = {
    "_fit",
    "_ground",
    "_refit",
    "_learned",
    "covariates",
    "cuts",
    "least_response",
    "linked",
    "one_armed",
    "score",
    "shortfall",
    "weightless",
}


def manifest(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("surrokit.json"))


def leaves(path):
    """A fingerprint of every array, number and text that a file holds."""
    with zipfile.ZipFile(path) as archive:

        def walk(node):
            if isinstance(node, dict) and node.get("is") == "array":
                array = np.load(archive.open(f"arrays/{node['value']}.npy"))
                yield array.astype(float).tobytes()
            elif isinstance(node, dict):
                yield from walk([part for key, part in node.items() if key not in RESHAPED])
            elif isinstance(node, list):
                for part in node:
                    yield from walk(part)
            elif node is not None:
                yield node

        return set(walk(manifest(path)["object"]))


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.surrokit")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_an_old_file_saved_again_holds_all_that_it_held(path, tmp_path):
    assert leaves(path) <= leaves(sk.save(sk.load(path), tmp_path / "again", units=True))


@pytest.mark.parametrize("kind", [kind for kind in FIELDS if not kind.startswith("images")])
def test_every_field_of_a_class_is_in_the_schema_or_known_to_be_left_out(kind):
    held = {
        field.name for field in dataclasses.fields(classes._import_class(classes._CLASSES[kind]))
    }
    mapped = {classes._RENAMED.get(kind, {}).get(name, name) for name in FIELDS[kind]}
    assert mapped <= held and held - mapped <= NOT_STORED


def test_notes_keep_their_codes_and_older_ones_have_none(tmp_path):
    tests = sk.datasets.ab_tests(50).experiments
    naive = sk.proxy_metric(tests, outcome="outcome", surrogates="s1", method="naive")
    assert sk.load(sk.save(naive, tmp_path / "naive")).codes[0] == "biased-method"
    assert sk.load(SAVED / "format_1" / "prediction.surrokit").codes[0] is None
