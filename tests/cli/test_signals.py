"""What a signal leaves behind, and what epi then advises."""

import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import SIR, write

import epi_cli

FIT = SIR | {
    "priors": {"beta": "lognormal(-1, 1)"},
    "data": {"simulate": True},
    "observe": {"cases": "poisson(infection + 0.1)"},
    "fit": {"method": "map"},
}

# The real command, with one function replaced by a wait that lasts until the signal.
HELD_UP = """
import hashlib, importlib, runpy, sys, time
from epi_cli.parallel import map_in_order
target, way = sys.argv.pop(1), sys.argv.pop(1)
def compiled(*_):
    print("held", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # C code that runs for many minutes.
def compiled_in_a_thread(*_):
    list(map_in_order(compiled, [0], 1))
def python(*_):
    print("held", flush=True)
    time.sleep(600)
module, _, function = target.rpartition(".")
setattr(importlib.import_module(f"epi_cli.workflows.{module}"), function, globals()[way])
runpy.run_module("epi_cli", run_name="__main__")
"""


def interrupted(target, way, *arguments, number=signal.SIGINT):
    """The last line on standard error of a command that gets a signal while it is in `target`."""
    command = sys.executable, "-c", HELD_UP, target, way, *arguments
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            assert process.stdout.readline() == "held\n"
            process.send_signal(number)
            message = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in message) == (128 + number, False)
    return message.splitlines()[-1]


@pytest.mark.parametrize(
    ("way", "number"),
    [
        ("compiled_in_a_thread", signal.SIGTERM),
        ("compiled", signal.SIGINT),
        ("python", signal.SIGTERM),
    ],
)
@pytest.mark.slow
def test_a_fit_is_marked_as_interrupted_and_the_advice_continues_it(epi, way, number):
    message = interrupted(
        "fitting.results.simulate_posterior", way, "fit", write(FIT), number=number
    )
    (folder,) = Path("runs").iterdir()
    assert epi_cli.open_run(folder).manifest["status"] == "interrupted"
    assert epi(*shlex.split(message.partition(": epi ")[2]), "--no-plots").exit_code == 0
    assert epi_cli.open_run(folder).manifest["status"] == "complete"


@pytest.mark.parametrize(
    ("command", "target", "way"),
    [
        ("check", "checking.check.check", "python"),
        ("fit", "fitting.fit.plan_fit", "python"),
        ("simulate", "simulation.simulate.write_trajectories", "python"),
        ("diagnose", "fitting.folder.estimate_posterior", "compiled"),
    ],
)
@pytest.mark.slow
def test_with_nothing_to_resume_there_is_no_advice(command, target, way):
    assert interrupted(target, way, command, write(FIT)) == "Interrupted."
