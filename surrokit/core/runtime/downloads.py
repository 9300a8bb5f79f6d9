"""Trying a download again where that may help, and otherwise saying what went wrong."""

import http.client
import socket
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import TypeVar
from urllib.parse import urlsplit

import requests

Result = TypeVar("Result")

TIMEOUT = 30.0  # seconds of silence
_WAITS = (0.5, 1.0, 2.0)
_LONGEST_WAIT = 30.0
_BUSY = "the server is busy or down, so try again later"
_STATUSES = {
    **dict.fromkeys((401, 403), "access was refused"),
    **dict.fromkeys((404, 410), "the file is no longer at that address"),
    **dict.fromkeys((408, 500, 502, 503, 504), _BUSY),
    407: "the proxy wants a user name and password",
    429: "the server is limiting requests, so try again later",
}
_PASSING = (408, 429, 500, 502, 503, 504)
_DROPPED = (ConnectionResetError, ConnectionAbortedError, http.client.IncompleteRead)


class DownloadError(OSError):
    """Its message is a clause that names the cause."""


class ChecksumError(OSError):
    """For a downloader that cannot tell a file that was cut short from another file."""


def with_retries(url: str, download: Callable[[], Result]) -> Result:
    """`download` gets `url` with requests or urllib."""
    waits, silences = list(_WAITS), 0
    while True:
        try:
            return download()
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason, least_wait = _diagnosis(error, url)
            silences += any(isinstance(cause, TimeoutError) for cause in _causes(error))
            if least_wait is None or least_wait > _LONGEST_WAIT or not waits or silences == 2:
                tries = len(_WAITS) - len(waits) + 1
                raise DownloadError(reason + f"; tried {tries} times" * (tries > 1)) from error
        time.sleep(max(waits.pop(0), least_wait))


def _diagnosis(error: Exception, url: str) -> tuple[str, float | None]:
    """The cause, and the least wait before another try: None if that would be of no use."""
    parts, causes = urlsplit(url), list(_causes(error))
    proxy = _proxy_setting(parts.scheme, parts.netloc)
    route = f", through the proxy in {proxy}" if proxy else ""

    def due_to(*kinds: type[BaseException]) -> bool:
        return any(isinstance(cause, kinds) for cause in causes)

    if answer := _answer(error):
        status, wait = answer
        said = f"HTTP {status} {http.client.responses.get(status, '')}".strip() + route
        meaning = f": {_STATUSES[status]}" if status in _STATUSES else ""
        asked = f"; it asks for a wait of {wait:,.0f} seconds" if wait > _LONGEST_WAIT else ""
        return said + meaning + asked, wait if status in _PASSING else None
    if due_to(ChecksumError):
        return f"its checksum differs{route}: it was cut short, or is a page for signing in", 0
    if due_to(ssl.SSLCertVerificationError):
        return f"the certificate of {parts.hostname} could not be verified{route}", None
    if due_to(TimeoutError):
        return f"timed out, with no answer for {TIMEOUT:g} seconds{route}", 0
    if due_to(*_DROPPED, ssl.SSLEOFError, requests.exceptions.ChunkedEncodingError):
        return f"the connection broke off{route}", 0
    # The libraries' own words are left out, as they may quote the proxy's password.
    if proxy and due_to(ValueError, http.client.InvalidURL):
        return f"the proxy in {proxy} is not an address that can be used", None
    if proxy and due_to(requests.ConnectionError, urllib.error.URLError):
        return f"the proxy in {proxy} cannot be reached, or refused to connect", None
    if due_to(socket.gaierror):
        return f"{parts.hostname} could not be looked up, so there may be no network", None
    if due_to(ConnectionRefusedError):
        return f"{parts.hostname} refused the connection", None
    return str(causes[-1]), None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        reason = getattr(error, "reason", None)
        inner = [part for part in (reason, *error.args) if isinstance(part, BaseException)]
        error = inner[0] if inner else error.__cause__


def _proxy_setting(scheme: str, host: str) -> str | None:
    proxies = urllib.request.getproxies()
    used = [name for name in (scheme, "all") if name in proxies]
    return f"{used[0].upper()}_PROXY" if used and not urllib.request.proxy_bypass(host) else None


def _answer(error: Exception) -> tuple[int, float] | None:
    """The server's status, and the seconds that it asks us to wait."""
    if isinstance(error, urllib.error.HTTPError):
        status, after = error.code, error.headers.get("Retry-After", "")
    elif isinstance(error, requests.HTTPError) and error.response is not None:
        status, after = error.response.status_code, error.response.headers.get("Retry-After", "")
    else:
        return None
    with suppress(ValueError):
        if after.isdecimal():
            return status, float(after)
        return status, parsedate_to_datetime(after).timestamp() - time.time()
    return status, 0
