import socket

import numba
import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from epi_cli.cli.app import app

pytest.register_assert_rewrite("support")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    if numba.config.BOUNDSCHECK:  # A callback cannot raise its IndexError, only report it.
        config.addinivalue_line("filterwarnings", "error::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="session")
def dead_address():
    """A loopback port that is ours and refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch, dead_address):
    """Each test works in an empty folder, and no download leaves the machine."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EPI_DATA_MIRROR", dead_address)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


@pytest.fixture
def epi():
    """Run the command in this process."""

    def invoke(*arguments):
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    return invoke
