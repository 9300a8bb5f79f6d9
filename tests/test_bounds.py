"""Releases of other libraries that are known not to work are not admitted."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]


@pytest.mark.parametrize(
    ("name", "release"),
    [
        ("pillow", "10.0.1"),  # it lacks has_transparency_data
        ("torch", "2.4.0"),  # on Windows it cannot use NumPy 2
        ("torchvision", "0.19.0"),  # it needs that torch
    ],
)
def test_a_release_that_does_not_work_is_shut_out(name, release):
    needs = [Requirement(n) for extra in PROJECT["optional-dependencies"].values() for n in extra]
    assert [release in need.specifier for need in needs if need.name == name] == [False]
