"""Downloads from servers on loopback that misbehave in the ways that real ones do."""

import gzip
import hashlib
import os
import socket
import socketserver
import ssl
import subprocess
import threading
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from epi_cli.data.tables import download
from epi_cli.errors import InputError
from epi_cli.progress import Progress

CONTENT = b"day,cases\n" + b"".join(b"%d,%d\n" % (day, day * day) for day in range(30_000))
PACKED = gzip.compress(CONTENT)
GZIP, CHUNKED = "Content-Encoding: gzip", "Transfer-Encoding: chunked"
SILENCE = None


def answer(body, *headers, status="200 OK"):
    return (
        "\r\n".join([f"HTTP/1.1 {status}", "Connection: close", *headers, "", ""]).encode() + body
    )


def whole(body, *headers, status="200 OK"):
    return answer(body, f"Content-Length: {len(body)}", *headers, status=status)


def in_chunks(body, size):
    pieces = [body[start : start + size] for start in range(0, len(body), size)]
    return b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in [*pieces, b""])


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        while self.rfile.readline().strip():
            pass
        server = self.server
        reply = server.replies[min(server.requests, len(server.replies) - 1)]
        server.requests += 1
        with suppress(OSError):
            if reply is SILENCE:
                self.rfile.read()  # Until the client gives up.
            else:
                self.wfile.write(reply)


@pytest.fixture
def serve(monkeypatch):
    """Start a server that gives these replies in turn, and then repeats the last."""
    monkeypatch.setattr(download, "PAUSE_SECONDS", 0)
    with ExitStack() as stack:

        def start(*replies, certificate=None):
            server = stack.enter_context(socketserver.TCPServer(("127.0.0.1", 0), Handler))
            if certificate:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(certificate, "key.pem")
                server.socket = context.wrap_socket(server.socket, server_side=True)
            scheme = "https" if certificate else "http"
            server.url = f"{scheme}://127.0.0.1:{server.server_address[1]}/cases.csv"
            server.replies, server.requests = replies, 0
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            stack.callback(server.shutdown)
            return server

        yield start


def fetched(url, progress=None, sha256=None):
    path = download.download(url, Path("kept/cases.csv"), sha256, progress or Progress(), "Remedy.")
    return path.read_bytes()


def refusal(url):
    """The message of a download that fails, and leaves no file."""
    with pytest.raises(InputError) as caught:
        fetched(url)
    assert not list(Path().glob("kept/*"))
    return str(caught.value)


INTACT = {
    "plain": whole(CONTENT),
    "small chunks": answer(in_chunks(CONTENT, 3), CHUNKED),
    "gzip": whole(PACKED, GZIP),
    "gzip in small chunks": answer(in_chunks(PACKED, 3), GZIP, CHUNKED),
    "gzip in two members": answer(gzip.compress(CONTENT[:9]) + gzip.compress(CONTENT[9:]), GZIP),
    "deflate": whole(zlib.compress(CONTENT), "Content-Encoding: deflate"),
    "no length": answer(CONTENT),
    "labelled as HTML": whole(CONTENT, "Content-Type: text/html"),
}


@pytest.mark.parametrize("name", INTACT)
def test_a_whole_file_arrives_at_the_first_attempt(serve, name):
    server, progress = serve(INTACT[name]), Progress()
    assert fetched(server.url, progress) == CONTENT
    assert (server.requests, progress.warnings) == (1, [])


PASSING_FAULTS = {
    "before its length": (whole(CONTENT)[:-50], "cut short"),
    "within a chunk": (answer(in_chunks(CONTENT, 999), CHUNKED)[:-9], "cut short"),
    "before the last chunk": (answer(in_chunks(CONTENT, 999), CHUNKED)[:-5], "cut short"),
    "gzip before its length": (whole(PACKED, GZIP)[:-50], "cut short"),
    "gzip with no length": (answer(PACKED[:-500], GZIP), "cut short"),
    "gzip with the cut length": (whole(PACKED[:-500], GZIP), "cut short"),
    "gzip with a wrong checksum": (whole(PACKED[:-8] + bytes(8), GZIP), "damaged"),
    "hung up": (b"", "cut short"),
    "empty": (whole(b""), "empty"),
    "busy": (whole(b"", status="503 Service Unavailable"), "503 Service Unavailable"),
}


@pytest.mark.parametrize("name", PASSING_FAULTS)
def test_a_fault_that_may_pass_is_retried_and_then_named(serve, name):
    reply, words = PASSING_FAULTS[name]
    message = refusal(serve(reply).url)
    assert words in message
    assert "3 attempts" in message
    assert fetched(serve(reply, reply, whole(CONTENT)).url) == CONTENT


def test_a_slow_server_is_retried_and_then_named(serve, monkeypatch):
    monkeypatch.setattr(download, "SILENT_SECONDS", 0.05)
    assert "too slow to answer" in refusal(serve(SILENCE).url)
    monkeypatch.setattr(download, "SILENT_SECONDS", 1)
    assert fetched(serve(SILENCE, SILENCE, whole(CONTENT)).url) == CONTENT


LASTING_FAULTS = {
    "sign-in page": (whole(b"\n<!DOCTYPE html>\n<p>Sign in"), "web page"),
    "page after a comment": (whole(b'\xef\xbb\xbf<!-- a -->\n<HTML lang="en">'), "web page"),
    "packed page": (whole(gzip.compress(b"<html><form>"), GZIP), "web page"),
    "part of a page": (whole(b"<div>Sign in</div>", "Content-Type: text/html"), "web page"),
    "forbidden": (whole(b"", status="403 Forbidden"), "sign-in"),
    "absent": (whole(b"", status="404 Not Found"), "404"),
    "partial": (whole(CONTENT[:99], status="206 Partial Content"), "206"),
    "busy for long": (whole(b"", "Retry-After: 3600", status="429 Too Many Requests"), "429"),
    "busy until a date": (
        whole(b"", "Retry-After: Fri, 01 Jan 2100 00:00:00 GMT", status="503 Service Unavailable"),
        "503",
    ),
    "announced as large": (answer(b"", f"Content-Length: {2**40}"), "larger than"),
}


@pytest.mark.parametrize("name", LASTING_FAULTS)
def test_a_lasting_fault_is_named_without_a_retry(serve, name):
    reply, words = LASTING_FAULTS[name]
    server = serve(reply)
    assert words in refusal(server.url)
    assert server.requests == 1


def test_a_redirect_is_followed_but_not_for_ever(serve):
    redirect = whole(b"", "Location: /other", status="302 Found")
    assert "redirects without end" in refusal(serve(redirect).url)
    assert fetched(serve(redirect, whole(CONTENT)).url) == CONTENT


@pytest.mark.parametrize("name", ["small chunks", "gzip"])
def test_the_size_limit_counts_the_bytes_of_the_file(serve, monkeypatch, name):
    url = serve(INTACT[name]).url
    monkeypatch.setattr(download, "MAX_FILE_BYTES", len(CONTENT) - 1)
    assert "larger than" in refusal(url)
    monkeypatch.setattr(download, "MAX_FILE_BYTES", len(CONTENT))
    assert fetched(url) == CONTENT


def test_a_cut_that_http_cannot_show_is_found_by_the_hash_or_draws_a_warning(serve):
    cut, progress = answer(CONTENT[:-3]), Progress()
    sha256 = hashlib.sha256(CONTENT).hexdigest()
    assert fetched(serve(cut, answer(CONTENT)).url, sha256=sha256) == CONTENT
    fetched(serve(cut).url, progress)
    assert "may have been cut short" in progress.warnings[0]


def test_a_bad_certificate_is_named_and_the_remedy_works(serve, monkeypatch):
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out own.pem -days 2 "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(request.split(), check=True, capture_output=True)
    url = serve(whole(CONTENT), certificate="own.pem").url
    message = refusal(url)
    assert "certificate is not trusted" in message
    assert "REQUESTS_CA_BUNDLE" in message
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", "own.pem")
    assert fetched(url) == CONTENT


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (socket.gaierror(socket.EAI_AGAIN, "Temporary failure"), "no network"),
        (OSError(101, "Network is unreachable"), "no connection"),
        (TimeoutError("timed out"), "no connection"),
    ],
)
def test_a_missing_network_is_not_retried(monkeypatch, dead_address, error, words):
    attempts = []

    def fail(*arguments, **_):
        attempts.append(arguments)
        raise error

    monkeypatch.setattr("urllib3.util.connection.create_connection", fail)
    assert words in refusal(dead_address)
    assert len(attempts) == 1


@pytest.mark.parametrize("url", ["http://[::1/cases.csv", "http://", "http://127.0.0.1:port/a"])
def test_a_malformed_address_is_an_input_error(url):
    with (
        pytest.raises(InputError, match="Check the address"),
        download.local_file(url, Path(), Progress()),
    ):
        pass


@pytest.mark.parametrize(("mask", "mode"), [(0o002, 0o664), (0o027, 0o640)])
def test_a_saved_file_follows_the_umask(serve, mask, mode):
    before = os.umask(mask)
    try:
        fetched(serve(whole(CONTENT)).url)
    finally:
        os.umask(before)
    assert Path("kept/cases.csv").stat().st_mode & 0o777 == mode


def test_a_folder_that_cannot_be_written_is_not_blamed_on_the_network(serve):
    Path("kept").touch()
    assert "cannot be saved in kept" in refusal(serve(whole(CONTENT)).url)
