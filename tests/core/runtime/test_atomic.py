"""Atomic writes behave as `open` does, apart from being atomic."""

import errno
import os
import shutil
import stat
import threading

import pytest

import surrokit as sk
from surrokit.core.runtime import atomic
from surrokit.core.runtime.atomic import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    return tmp_path / "old"


def refusing(number):
    def refuse(*_):
        raise OSError(number, os.strerror(number), "draft")

    return refuse


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o750])
def test_a_saved_file_and_a_report_keep_the_mode(old, mode, monkeypatch):
    monkeypatch.setattr("surrokit.charts.vega.engine.svg", lambda spec: "")
    result = sk.effect_covariance(sk.datasets.ab_tests(100).experiments)
    old.chmod(mode)
    for write in (sk.save, sk.report):
        before = old.stat().st_ino
        write(result, old)
        assert stat.S_IMODE(old.stat().st_mode) == mode and old.stat().st_ino != before


@posix
def test_a_new_file_has_the_mode_that_open_gives(old):
    write_atomically(old.with_name("new"), b"new")
    assert old.with_name("new").stat().st_mode == old.stat().st_mode


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only root can give a file away")
def test_the_owner_stays(old):
    os.chown(old, 1234, 5678)
    write_atomically(old, b"new")
    assert (old.stat().st_uid, old.stat().st_gid) == (1234, 5678)


@posix
@pytest.mark.parametrize("kind", ["symbolic", "dangling", "hard"])
def test_writing_through_a_link_changes_its_target(old, kind):
    link = old.with_name("link")
    (link.hardlink_to if kind == "hard" else link.symlink_to)(old)
    if kind == "dangling":
        old.unlink()
    write_atomically(link, b"new")
    assert old.read_bytes() == b"new" and link.samefile(old)


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    write_atomically(pipe, b"new")
    reader.join(10)
    assert received == [b"new"] and pipe.is_fifo()


@pytest.mark.parametrize("number", [errno.EPERM, errno.ENOTSUP])
def test_a_file_system_without_modes_is_written_in_place(old, number, monkeypatch):
    monkeypatch.setattr(shutil, "copystat", refusing(number))
    write_atomically(old, b"new")
    assert old.read_bytes() == b"new" and list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize(
    ("module", "name", "number"),
    [(shutil, "copystat", errno.ENOSPC), (os, "replace", errno.EACCES)],
)
def test_a_failure_leaves_the_old_file_and_names_it(old, module, name, number, monkeypatch):
    monkeypatch.setattr(atomic, "_WAITS", (0,))
    monkeypatch.setattr(module, name, refusing(number))
    with pytest.raises(OSError) as caught:
        write_atomically(old, b"new")
    assert (caught.value.errno, caught.value.filename) == (number, str(old))
    assert old.read_bytes() == b"old" and list(old.parent.iterdir()) == [old]


def test_on_windows_it_waits_for_a_reader_to_close_the_file(old, monkeypatch):
    steps = [refusing(errno.EACCES), refusing(errno.EACCES), os.replace]
    monkeypatch.setattr(os, "replace", lambda *paths: steps.pop(0)(*paths))
    write_atomically(old, b"new")
    assert old.read_bytes() == b"new" and not steps
