"""Downloading a file: whole or not at all, with retries where they can help."""

import hashlib
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from epi_cli.data.tables.table import MAX_FILE_BYTES
from epi_cli.errors import InputError, quoted
from epi_cli.folders import atomic_write
from epi_cli.progress import Progress

if TYPE_CHECKING:
    from requests import Response
    from urllib3 import BaseHTTPResponse

CONNECT_SECONDS = 3.5
"""For each address of the server. A failure to connect is not retried, so it is told soon."""
SILENT_SECONDS = 60
"""How long a connected server may send nothing."""
RETRIES = 2
PAUSE_SECONDS = 1
MAX_PAUSE_SECONDS = 30
"""The longest `Retry-After` that is waited for."""

_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
_HTML_START = re.compile(rb"(?i)<(!doctype\s+html|html|head|body|meta|title|script|form)[\s>]")
_CUT_SHORT = "the transfer was cut short"
_TOO_LARGE = f"it is larger than {MAX_FILE_BYTES // 2**20} MB"
_USE_LESS = "Keep only the rows and columns that you need."


@dataclass
class _DownloadError(Exception):
    """Why one attempt failed. `advice` goes before the caller's remedy."""

    cause: str
    advice: str = ""
    is_transient: bool = False
    response: "BaseHTTPResponse | None" = None


@contextmanager
def local_file(text: str, path: Path, progress: Progress) -> Iterator[Path]:
    """`path`; or, if the text is a URL, a copy that is fetched afresh and lasts for the block."""
    if not text.lower().startswith(("http://", "https://")):
        yield path
        return
    try:
        last_part = urlsplit(text).path.rpartition("/")[2]
    except ValueError:
        raise InputError(f"{quoted(text)} is not a valid URL.", "Check the address.") from None
    name = re.sub(r"[^\w.-]", "_", last_part)[-60:].strip(".") or "data"
    with TemporaryDirectory() as folder:
        remedy = "Check the address, or download the file and give its path."
        yield download(text, Path(folder, name), None, progress, remedy)


def download(url: str, path: Path, sha256: str | None, progress: Progress, remedy: str) -> Path:
    """Save the file at `url` as `path`, which appears only if all of it arrived and is checked."""
    from urllib3 import Retry

    retry, stage = Retry(total=RETRIES, backoff_factor=PAUSE_SECONDS), f"Downloading {url}"
    # Mounted in a session, `Retry` would not see a body that is cut short or stalls.
    while True:
        try:
            _save(_fetch(url, sha256, stage, progress), path)
            return path
        except _DownloadError as error:
            if not error.is_transient or not retry.total:
                attempts = f" in {len(retry.history) + 1} attempts" if retry.history else ""
                raise InputError(
                    f"{url} could not be downloaded{attempts}: {error.cause}.",
                    f"{error.advice} {remedy}".strip(),
                ) from None
            stage = f"Downloading {url} again, as {error.cause}"
            retry = retry.increment()
            retry.sleep(error.response)


def _fetch(url: str, sha256: str | None, stage: str, progress: Progress) -> bytes:
    """The file's content, from one attempt."""
    import requests
    import urllib3

    timeouts, headers = (CONNECT_SECONDS, SILENT_SECONDS), {"Accept-Encoding": "gzip"}
    try:
        with requests.get(url, headers=headers, timeout=timeouts, stream=True) as response:
            _check_status(response)
            body = _receive(response, stage, progress)
    except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
        raise _explain(error) from None
    encoding = response.headers.get("Content-Encoding", "").strip().lower()
    is_packed = encoding in ("gzip", "x-gzip", "deflate")
    content = _unpack(body) if is_packed else body
    _check_is_data(content, response.headers.get("Content-Type", ""))
    # Without one of these, a broken connection looks just like the end of the file.
    is_end_marked = is_packed or response.raw.chunked or "Content-Length" in response.headers
    if sha256 is not None and hashlib.sha256(content).hexdigest() != sha256:
        raise _DownloadError(
            "what arrived does not have the known SHA-256", is_transient=not is_end_marked
        )
    is_text = b"\0" not in content
    if sha256 is None and not is_end_marked and is_text and not content.endswith((b"\n", b"\r")):
        progress.warn(
            "cut-download",
            f"{url} may have been cut short: the server gave no length, and the last line has no "
            "line end. Check the last row.",
        )
    return content


def _check_status(response: "Response") -> None:
    from urllib3 import Retry

    status = response.status_code
    if status in (200, 203):
        return
    cause = f"the server answered {status} {response.reason or ''}".strip()
    if status in (401, 403):
        raise _DownloadError(cause, "The file may need a sign-in, which epi cannot do.")
    if status not in _BUSY_STATUSES:
        raise _DownloadError(cause)
    is_soon = (Retry().get_retry_after(response.raw) or 0) <= MAX_PAUSE_SECONDS
    raise _DownloadError(cause, "It may work later.", is_transient=is_soon, response=response.raw)


def _receive(response: "Response", stage: str, progress: Progress) -> bytes:
    """The body as it was sent. urllib3 raises if it ends before its length or its last chunk."""
    length = response.raw.length_remaining
    if length and length > MAX_FILE_BYTES:
        raise _DownloadError(_TOO_LARGE, _USE_LESS)
    progress.stage(stage, length)
    body = bytearray()
    for piece in response.raw.stream(2**16, decode_content=False):
        body += piece
        if len(body) > MAX_FILE_BYTES:
            raise _DownloadError(_TOO_LARGE, _USE_LESS)
        progress.advance(len(piece))
    return bytes(body)


def _unpack(body: bytes) -> bytes:
    """Undo a gzip or deflate Content-Encoding. urllib3 would accept a stream that lacks its end."""
    content = bytearray()
    while body:
        member = zlib.decompressobj(zlib.MAX_WBITS | 32)  # 32 accepts either kind of header.
        try:
            content += member.decompress(body, MAX_FILE_BYTES + 1 - len(content))
        except zlib.error:
            raise _DownloadError("it was damaged in transfer", is_transient=True) from None
        if len(content) > MAX_FILE_BYTES:
            raise _DownloadError(_TOO_LARGE, _USE_LESS)
        if not member.eof:
            raise _DownloadError(_CUT_SHORT, is_transient=True)
        body = member.unused_data.lstrip(b"\0")
    return bytes(content)


def _check_is_data(content: bytes, content_type: str) -> None:
    """Refuse an empty answer or a web page. Some servers label CSV as HTML, so the content decides."""
    if not content:
        raise _DownloadError("the server sent an empty file", is_transient=True)
    start = content[:4096].removeprefix(b"\xef\xbb\xbf").lstrip()
    is_markup = re.match(rb"<[!?A-Za-z]", start)
    if is_markup and ("html" in content_type.lower() or _HTML_START.search(start)):
        raise _DownloadError(
            "the server sent a web page, such as a sign-in page or a preview, in place of the file",
            "The address must be that of the raw file, and neither it nor your network may ask "
            "for a sign-in.",
        )


def _explain(error: Exception) -> _DownloadError:
    """The cause of an error of requests or urllib3, which wrap the error that tells most."""
    import socket
    import ssl

    from requests import exceptions as outer
    from urllib3 import exceptions as inner

    chain: list[BaseException] = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)

    def involves(*kinds: type[BaseException]) -> bool:
        return any(isinstance(link, kinds) for link in chain)

    for link in chain:
        if isinstance(link, ssl.SSLCertVerificationError):
            return _DownloadError(
                f"the server's certificate is not trusted ({link.verify_message.rstrip('.')})",
                "If your organisation signs certificates itself, set REQUESTS_CA_BUNDLE to the "
                "file of its authority's certificate.",
            )
    if involves(outer.ProxyError):
        return _DownloadError(
            "the proxy gave no connection", "See HTTPS_PROXY, HTTP_PROXY and NO_PROXY."
        )
    if involves(socket.gaierror):
        return _DownloadError("there is no network, or no server of that name")
    if involves(ConnectionRefusedError):
        return _DownloadError("the connection was refused")
    if involves(inner.ConnectTimeoutError, inner.NewConnectionError):
        return _DownloadError("there is no connection to the server")
    if involves(inner.ReadTimeoutError):
        return _DownloadError("the server was too slow to answer", "It may work later.", True)
    if involves(inner.ProtocolError, ssl.SSLEOFError):
        return _DownloadError(_CUT_SHORT, is_transient=True)
    if involves(ssl.SSLError):
        return _DownloadError(f"no secure connection could be made ({chain[-1]})")
    if involves(outer.TooManyRedirects):
        return _DownloadError("the server redirects without end, as some do to ask for a sign-in")
    return _DownloadError(str(error).rstrip("."))


def _save(content: bytes, path: Path) -> None:
    try:
        with atomic_write(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        raise _DownloadError(f"it cannot be saved in {path.parent} ({error.strerror})") from None
