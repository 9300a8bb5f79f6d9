"""A file is replaced whole or not at all."""

import errno
import os
import stat
import threading

import pytest

import surrokit as sk
from surrokit.core.runtime.files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    return tmp_path / "old"


def refusing(number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number), "draft")

    return refuse


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o750])
def test_a_saved_file_and_a_report_keep_the_mode(old, mode):
    result = sk.effect_covariance(sk.datasets.ab_tests(100).experiments).contrast({"var[s1]": 1})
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
@pytest.mark.parametrize("kind", ["symbolic", "dangling"])
def test_writing_through_a_link_changes_its_target(old, kind):
    link = old.with_name("link")
    link.symlink_to(old)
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


@posix
def test_a_full_disk_spares_a_file_and_its_hard_linked_backup(old):
    import resource

    (backup := old.with_name("backup")).hardlink_to(old)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**7, limits[1]))
    try:
        with pytest.raises(OSError, match="old"):
            write_atomically(old, bytes(2 * 10**7))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert old.read_bytes() == backup.read_bytes() == b"old"
    write_atomically(old, b"new")
    assert (old.read_bytes(), backup.read_bytes()) == (b"new", b"old")


@pytest.mark.parametrize("step", ["mkdir", "chmod", "replace"])
def test_a_refusal_leaves_the_old_file_and_names_it(old, step, monkeypatch):
    old.chmod(0o600)
    monkeypatch.setattr(os, step, refusing(errno.EROFS))
    with pytest.raises(OSError) as caught:
        write_atomically(old, b"new")
    assert (caught.value.errno, caught.value.filename) == (errno.EROFS, str(old))
    assert old.read_bytes() == b"old" and list(old.parent.iterdir()) == [old]


def test_a_folder_and_a_missing_folder_are_named(tmp_path):
    with pytest.raises(sk.DataError, match="it is a folder"):
        write_atomically(tmp_path, b"new")
    with pytest.raises(sk.DataError, match="is missing"):
        write_atomically(tmp_path / "no" / "new", b"new")


@pytest.mark.parametrize("name", ["chart.json", "chart.html"])
def test_a_chart_is_not_written_in_place_either(old, name):
    (path := old.with_name(name)).hardlink_to(old)
    sk.plot(sk.effect_covariance(sk.datasets.ab_tests(100).experiments)).save(path)
    assert old.read_bytes() == b"old" and b"vega" in path.read_bytes()
