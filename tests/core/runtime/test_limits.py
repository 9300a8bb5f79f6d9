import os
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest

import surrokit as sk
from surrokit.core.runtime import limits


def too_many_features(count, learner):
    trial = sk.datasets.remote_trial(60, 60)
    wide = np.random.default_rng(0).random((120, count), dtype=np.float32)
    sk.remote_effect(
        trial.data, treatment="treatment", outcome="outcome", rsv=wide, learner=learner
    )


def too_many_periods():
    panel = sk.datasets.dynamic_panel(40, 501, covariates=1).data
    sk.dynamic_effects(panel, unit="unit", time="period", treatments="treatment", outcome="outcome")


def too_many_metrics():
    names = [f"m{j}" for j in range(201)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 201)), columns=names)
    frame = frame.assign(test=frame.index // 6, arm=frame.index % 2)
    sk.effect_covariance(
        sk.Experiments.from_units(frame, experiment="test", arm="arm", control=0, metrics=names)
    )


@pytest.mark.parametrize(
    ("job", "what"),
    [
        (lambda: too_many_features(100_001, "ridge"), "100,001 features"),
        (lambda: too_many_features(10_001, "lasso"), "10,001 features for ols or lasso"),
        (too_many_periods, "501 periods"),
        (too_many_metrics, "201 metrics"),
    ],
)
def test_past_a_limit_the_message_gives_the_memory_needed(job, what):
    with pytest.raises(sk.DataError, match=f"{what}.*GB of memory"):
        job()


def test_a_job_within_the_limits_but_beyond_the_machine_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e5)
    with pytest.raises(sk.DataError, match="GB here"):
        too_many_features(500, "ridge")


def test_an_archive_is_not_unpacked_past_the_limit(monkeypatch, tmp_path):
    pd.DataFrame({"a": np.zeros(10**5), "b": 1}).to_csv(tmp_path / "t.csv.gz", index=False)
    monkeypatch.setitem(limits.LIMITS, "bytes in a table's file", 10**5)
    with pytest.raises(sk.DataError, match="the limit is 100,000"):
        sk.read_table(tmp_path / "t.csv.gz")


def test_memory_is_known_on_windows(monkeypatch):
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**5))
    monkeypatch.setattr(limits, "machine_memory", limits.machine_memory.__wrapped__)
    with pytest.raises(sk.DataError, match="GB here"):
        too_many_features(500, "ridge")


def test_a_cap_on_address_space_counts_as_the_memory(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, resource.RLIM_INFINITY))
    assert limits.machine_memory.__wrapped__() == 10**6
