"""Data sets and published weights, from a server on loopback that fails as it is told."""

import hashlib
import io
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
import torch

import surrokit as sk
from surrokit.core.runtime import downloads
from surrokit.datasets.fetch import Source, fetch
from surrokit.images.embedding.networks import from_torchvision as weights

torch.save({"weight": torch.ones(3)}, buffer := io.BytesIO())
CONTENT = buffer.getvalue()
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()
NAME = f"net-{CHECKSUM[:8]}.pth"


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
        monkeypatch.setattr(downloads, "time", clock)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


@pytest.fixture(params=["SURROKIT_CACHE", "TORCH_HOME"])
def variable(request, tmp_path, monkeypatch):
    monkeypatch.delenv("SURROKIT_DATA", raising=False)
    monkeypatch.setenv(request.param, str(tmp_path / "cache"))
    return request.param


@pytest.fixture
def download(variable, server, monkeypatch):
    monkeypatch.setattr("urllib.request._opener", None)  # it remembers the proxies
    monkeypatch.setattr(
        weights.models,
        "get_model",
        lambda *_, **__: torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(1, 1)),
    )
    if variable == "TORCH_HOME":
        return lambda: weights._download("net", SimpleNamespace(url=server.url))
    return lambda: fetch(Source(NAME, server.url, f"sha256:{CHECKSUM}"))


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def kept(folder):
    return [path.read_bytes() for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize("faults", [[503, 429, 500], ["cut", "dropped"]])
def test_a_passing_fault_is_tried_again_after_longer_waits(download, server, faults, tmp_path):
    server.faults = [*faults]
    download()
    assert kept(tmp_path) == [CONTENT] and server.waits == [0.5, 1, 2][: len(faults)]


@pytest.mark.parametrize("wait", ["7", "Thu, 01 Jan 1970 00:00:07 GMT"])
def test_the_wait_that_a_server_asks_for_is_kept(download, server, wait):
    server.faults = [f"429 after {wait}"]
    download()
    assert server.waits == [7]


@pytest.mark.parametrize(
    ("fault", "tries", "said"),
    [
        (404, 1, "404 Not Found: the file is no longer at that address"),
        (403, 1, "403 Forbidden: access was refused"),
        (429, 4, "429 Too Many Requests: the server is limiting.*tried 4 times"),
        (503, 4, "503 Service Unavailable: the server is busy"),
        ("429 after 3600", 1, "a wait of 3,600 seconds"),
        ("dropped", 4, "the connection broke off"),
        ("silent", 2, "timed out"),
    ],
)
def test_a_lasting_fault_is_named(download, server, fault, tries, said, tmp_path, monkeypatch):
    if fault == "silent":
        monkeypatch.setattr(downloads, "TIMEOUT", 0.2)
    server.faults = [fault] * 9
    with pytest.raises(sk.DataError, match=said):
        download()
    assert len(server.waits) + 1 == tries and not kept(tmp_path)
    assert socket.getdefaulttimeout() is None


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
    assert "hush" not in str(caught.value)


def test_an_unusable_cache_is_named_before_any_download(download, server, variable, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(sk.DataError, match=f"The cache .* cannot be used.*{variable}"):
        download()
    assert server.asked == 0
