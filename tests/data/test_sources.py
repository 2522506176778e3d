import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
from support import require

from epi_cli.data.tables import sources
from epi_cli.data.tables.sources import SOURCES
from epi_cli.progress import Progress

CONTENT = b"day,cases\n1,2\n"


@pytest.fixture(autouse=True)
def _tiny_source(monkeypatch, tmp_path):
    source = sources.Source("Tiny", "Us", "MIT", "x/tiny.csv", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setattr(sources, "SOURCES", {"tiny": source})
    monkeypatch.setenv("EPI_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("EPI_DATA_DIR", raising=False)


@pytest.fixture
def served(monkeypatch, tmp_path):
    """A folder that a server on loopback offers as the mirror."""
    folder = tmp_path / "served"
    folder.mkdir()
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("EPI_DATA_MIRROR", f"http://127.0.0.1:{server.server_port}")
        yield folder
        server.shutdown()


def test_a_download_is_kept_in_the_cache(served, epi):
    (served / "tiny.csv").write_bytes(CONTENT)
    assert "not here yet" in epi("data").stdout
    first = epi("data", "fetch", "tiny")
    assert "Downloading" in first.stderr
    (served / "tiny.csv").unlink()
    assert epi("data", "fetch").stdout == first.stdout
    assert Path(first.stdout.strip()).read_bytes() == CONTENT


def test_a_download_with_another_hash_is_refused_and_not_kept(served, epi):
    (served / "tiny.csv").write_bytes(b"something else")
    result = epi("data", "fetch", "tiny")
    assert (result.exit_code, list(Path().glob("cache/data/*"))) == (2, [])
    assert "SHA-256" in result.stderr


def test_without_a_network_the_error_gives_the_url_and_both_ways_to_supply_the_file(
    epi, dead_address
):
    result = epi("data", "fetch", "tiny")
    assert result.exit_code == 2
    for part in (f"{dead_address}/tiny.csv", "EPI_DATA_DIR", str(Path("cache/data"))):
        assert part in result.stderr


@pytest.mark.parametrize(("content", "warnings"), [(CONTENT, 0), (b"a newer release", 1)])
def test_a_supplied_file_comes_first_and_draws_a_warning_if_it_differs(
    monkeypatch, content, warnings
):
    Path("tiny.csv").write_bytes(content)
    monkeypatch.setenv("EPI_DATA_DIR", ".")
    progress = Progress()
    assert sources.fetch("tiny", progress) == Path("tiny.csv")
    assert len(progress.warnings) == warnings


@pytest.mark.parametrize("name", SOURCES)
def test_each_registered_hash_is_that_of_the_published_file(monkeypatch, name):
    monkeypatch.undo()  # The real sources and folders; `local_copy` never downloads.
    require(name)
    assert sources.sha256_of(sources.local_copy(SOURCES[name])) == SOURCES[name].sha256
