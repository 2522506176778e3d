"""Timing processes and functions."""

import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

CONFIGS = Path(__file__).parents[1] / "configs"
RELEASE = "32a3200"


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def three_digits(value):
    return f"{float(f'{value:.3g}'):,g}"


def unpack_release(folder):
    """Put the release's package in a folder. Return whether git has it."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "epi_cli"], cwd=CONFIGS.parent, capture_output=True
    )
    if not archive.returncode:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return not archive.returncode


def command(*arguments, cache=None, exit_code=0, memory_cap=None, package=None):
    """The wall time and peak memory of one `epi` process, run in a scratch folder.

    `package` is a folder with another version of `epi_cli`.
    """
    environment = os.environ | ({"EPI_CACHE_DIR": str(cache)} if cache else {})
    environment |= {"PYTHONPATH": str(package)} if package else {}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "epi_cli", *map(str, arguments)],
            cwd=folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            preexec_fn=memory_cap
            and partial(resource.setrlimit, resource.RLIMIT_AS, (memory_cap,) * 2),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in (exit_code if isinstance(exit_code, tuple) else [exit_code]):
            errors.seek(0)
            sys.exit(errors.read().decode())
    return Cost(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def warm_command(*arguments, cache=None, repeats=3):
    """The median cost of a command whose code is already compiled."""
    costs = [command(*arguments, cache=cache) for _ in range(repeats + 1)][1:]
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def side_by_side(*functions, repeats=7):
    """Each function's median seconds. They take turns, so that noise falls on all alike."""
    seconds = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, times in zip(functions, seconds, strict=True):
            began = time.perf_counter()
            function()
            times.append(time.perf_counter() - began)
    return [statistics.median(times[1:]) for times in seconds]


class Peer:
    """A script from `peers/`, running in the peers' environment.

    It does one timed piece of work for each line that it reads, and answers with a line of JSON.
    """

    def __init__(self, script, one_core=False):
        if "EPI_PEERS_PYTHON" not in os.environ:
            sys.exit("This benchmark needs its peers installed: run it through `make bench`.")
        self.folder = tempfile.TemporaryDirectory()  # Stan's compiler leaves files where it runs.
        self.process = subprocess.Popen(
            [os.environ["EPI_PEERS_PYTHON"], Path(__file__).parent / "peers" / script],
            cwd=self.folder.name,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        if one_core:
            os.sched_setaffinity(self.process.pid, {min(os.sched_getaffinity(0))})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate()
        self.folder.cleanup()

    def ask(self, **request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())
