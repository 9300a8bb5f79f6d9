"""Downloads from a server on loopback that fails as it is told."""

import hashlib
import os
import socket
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

import surrokit as sk
from surrokit.datasets import public

CONTENT = b"x\n1\n" * 100
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()
NAME = "a.csv"


class Faulty(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked += 1
        fault = self.server.faults.pop(0) if self.server.faults else 200
        if fault == "silent":
            self.server.finished.wait(10)
        if fault in ("silent", "dropped"):
            return
        status, _, wait = str(200 if fault in ("cut", "page") else fault).partition(" after ")
        body = b"<!DOCTYPE html><p>Sign in" if fault == "page" else CONTENT
        self.send_response(int(status))
        self.send_header("Content-Length", str(len(body)))
        if wait:
            self.send_header("Retry-After", wait)
        self.end_headers()
        self.wfile.write(body[:99] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Faulty) as server:
        server.faults, server.asked, server.waits, server.finished = [], 0, [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/{NAME}"
        clock = SimpleNamespace(sleep=server.waits.append, time=lambda: 0)
        monkeypatch.setattr("urllib3.util.retry.time", clock)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


@pytest.fixture
def download(server, tmp_path, monkeypatch):
    monkeypatch.delenv("SURROKIT_DATA", raising=False)
    monkeypatch.setenv("SURROKIT_CACHE", str(tmp_path / "cache"))
    return lambda: public.fetch(public.Source(NAME, server.url, f"sha256:{CHECKSUM}"))


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def kept(folder):
    return [path.read_bytes() for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize("faults", [[503, 429, 500], ["dropped", 503]])
def test_a_passing_fault_is_tried_again_after_longer_waits(download, server, faults, tmp_path):
    server.faults = [*faults]
    download()
    assert kept(tmp_path) == [CONTENT] and server.waits == [1, 2][: len(faults) - 1]


@pytest.mark.parametrize(
    ("wait", "kept"), [(7, 7), ("Thu, 01 Jan 1970 00:00:07 GMT", 7), (999, 30)]
)
def test_the_wait_that_a_server_asks_for_is_kept_within_reason(download, server, wait, kept):
    server.faults = [f"429 after {wait}"]
    download()
    assert server.waits == [kept]


@pytest.mark.parametrize(
    ("fault", "tries", "said"),
    [
        (404, 1, "404 Not Found: the file is no longer at that address"),
        (403, 1, "403 Forbidden: access was refused"),
        (429, 4, "429 Too Many Requests: the server is limiting"),
        (503, 4, "503 Service Unavailable: the server is busy"),
        ("cut", 1, "the connection broke off"),
        ("dropped", 2, "the connection broke off"),
        ("silent", 2, "timed out"),
    ],
)
def test_a_lasting_fault_is_named(download, server, fault, tries, said, tmp_path, monkeypatch):
    if fault == "silent":
        monkeypatch.setattr(public, "_TIMEOUT", 0.2)
    server.faults = [fault] * 9
    with pytest.raises(sk.DataError, match=said):
        download()
    assert server.asked == tries and not kept(tmp_path)


def test_a_sign_in_page_is_not_kept(download, server, tmp_path):
    server.faults = ["page"] * 9
    with pytest.raises(sk.DataError, match=r"checksum differs.*page"):
        download()
    assert not kept(tmp_path)


def test_a_refused_connection(download, server, closed_port):
    server.url = f"http://127.0.0.1:{closed_port}/{NAME}"
    with pytest.raises(sk.DataError, match="refused the connection"):
        download()


@pytest.mark.parametrize("port", ["closed", "no-number"])
def test_a_bad_proxy_is_named_without_its_password(download, closed_port, port, monkeypatch):
    monkeypatch.delenv("no_proxy")
    port = closed_port if port == "closed" else port
    monkeypatch.setenv("http_proxy", f"http://me:hush@127.0.0.1:{port}")
    with pytest.raises(sk.DataError, match="the proxy in HTTP_PROXY") as caught:
        download()
    assert "hush" not in "".join(traceback.format_exception(caught.value))


def test_an_unusable_cache_is_named_before_any_download(download, server, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(sk.DataError, match=r"The cache .* cannot be used.*SURROKIT_CACHE"):
        download()
    assert server.asked == 0
