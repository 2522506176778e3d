"""How many generated configs a test tries, and how it reports those that fail."""

import contextlib
import os
import tempfile
import time
import traceback

import pytest
from hypothesis import HealthCheck, Phase, given, settings

import epi_cli

SECONDS = float(os.environ.get("EPI_GENERATED_SECONDS", 0))
TALLY = pytest.StashKey[dict]()


def describe(case, error):
    files = "".join(f"\n# {name}\n{text}" for name, text in case.files.items())
    reason = "".join(traceback.format_exception(error, limit=-1, chain=False))
    return f"{reason}\n# epi.yaml\n{case.as_yaml()}{files}"


def configs_of(item):
    return item.get_closest_marker("configs").args[0]


def pytest_configure(config):
    config.addinivalue_line("markers", "configs(count): how many generated configs a test tries")


@pytest.fixture
def for_all(request, tmp_path):
    """Check the cases of a strategy: the test's number of seeded ones, or fresh ones for a time.

    Tests share EPI_GENERATED_SECONDS in proportion to those numbers. Shrinking would take minutes,
    so a test goes on past a failure and shows the shortest config that failed.
    """
    count = configs_of(request.node)
    tests = [item for item in request.session.items if item.get_closest_marker("configs")]
    seconds = SECONDS * count / sum(map(configs_of, tests))

    def explore(strategy, check):
        deadline = time.monotonic() + seconds
        tried, failures, refused = set(), [], []

        @settings(
            max_examples=count + 20 * bool(SECONDS),
            derandomize=not SECONDS,
            phases=[Phase.generate],
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        )
        @given(strategy)
        def batch(case):
            if case.as_yaml() in tried or (SECONDS and tried and time.monotonic() > deadline):
                return
            tried.add(case.as_yaml())
            try:
                with tempfile.TemporaryDirectory(dir=tmp_path) as folder, contextlib.chdir(folder):
                    check(case)
            except Exception as error:
                failures.append(describe(case, error))
                (tmp_path / f"failure{len(failures)}.txt").write_text(failures[-1])
                if isinstance(error, epi_cli.InputError):
                    refused.append(case)

        batch()
        while time.monotonic() < deadline:
            batch()
        tally = f"{len(tried)} configs tried, {len(refused)} refused, {len(failures)} failed in all"
        request.config.stash.setdefault(TALLY, {})[request.node.name] = tally
        if failures:
            shortest = min(failures, key=len)
            pytest.fail(f"{tally}; see {tmp_path}. The shortest:\n{shortest}", pytrace=False)

    return explore


def pytest_terminal_summary(terminalreporter, config):
    for name, tally in config.stash.get(TALLY, {}).items() if SECONDS else ():
        terminalreporter.write_line(f"{name}: {tally}")
