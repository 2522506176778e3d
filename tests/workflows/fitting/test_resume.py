import random
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import CONFIGS, SIR, run_epi, write

import epi_cli
from epi_cli.samplers.registry import SAMPLERS
from epi_cli.store.checkpoint import read_checkpoint

ODE = SIR | {
    "priors": {"beta": "lognormal(-1, 1)", "gamma": "lognormal(-2, 1)"},
    "data": {"simulate": True},
    "observe": {"cases": "poisson(infection + 0.1)"},
    "fit": {"chains": 2, "draws": 300, "warmup": 200},
}
PARTICLES = [
    "solver.method=binomial",
    "time.end=15",
    "fit.likelihood=particle",
    "fit.particles=20",
    "fit.thin=1",
]
TABLES = [
    *(
        "data={simulate: null, path: states.csv}",
        "time.end=2",
        "priors=null",
        "observe=null",
        "initial=null",
    ),
    *("fit.likelihood=tables", "fit.tables.basis=constant"),
]
FITS = {
    "nuts": (ODE, ["fit.method=nuts"]),
    "metropolis": (ODE, ["fit.method=metropolis"]),
    "block_metropolis": (ODE, ["fit.likelihood=linear_noise", "fit.method=block_metropolis"]),
    "tempering": (ODE, ["fit.method=tempering"]),
    "pmmh": (ODE, [*PARTICLES, "fit.method=pmmh"]),
    "gibbs": ({"extends": str(CONFIGS / "abakaliki.yaml")} | {"fit": ODE["fit"], "seed": 1}, []),
    "nuts with hidden tables": (ODE, TABLES),
}

# The real command, held up after each block so that a small fit can be caught midway.
SLOWED = """
import runpy, time
from epi_cli.samplers import chains
advance = chains.Chain.advance
def slowly(chain, until):
    time.sleep(0.02)
    chain._block_size = 7
    return advance(chain, until)
chains.Chain.advance, chains.CHECKPOINT_SECONDS = slowly, 0
runpy.run_module("epi_cli", run_name="__main__")
"""


@contextmanager
def under_way(config, overrides=()):
    """A fit in the folder `cut` whose checkpoint shows that every chain has begun."""
    arguments = ["fit", config, "--out=cut", "--no-plots", *(f"--set={each}" for each in overrides)]
    with subprocess.Popen([sys.executable, "-c", SLOWED, *arguments]) as process:
        try:
            while not min((own.iteration for own, _ in read_checkpoint(Path("cut"))), default=0):
                assert process.poll() is None
                time.sleep(0.01)
            yield process
        finally:
            process.kill()


def assert_same_draws(first, second):
    assert {"posterior", "sample_stats"} <= set(first.chains.children)
    for group in "posterior", "sample_stats", "posterior_predictive":
        if group in first.chains:
            assert first.chains[group].to_dataset().equals(second.chains[group].to_dataset())
    assert first.trajectories.equals(second.trajectories)


def test_every_sampler_is_tried():
    assert set(SAMPLERS) <= set(FITS)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_killed_fit_resumes_to_the_draws_of_an_unbroken_one(name, epi):
    write("day,S,I,R\n0,990,10,0\n1,985,13,2\n2,979,16,5\n", "states.csv")
    config, overrides = write(FITS[name][0]), FITS[name][1]
    whole = epi_cli.fit(config, overrides, plots=False)
    assert whole.results["method"] == name.split()[0]
    with under_way(config, overrides):
        time.sleep(random.Random(name).uniform(0.1, 1.2))
    assert len(read_checkpoint(Path("cut"))) == 2
    assert all(0 < state.iteration < 500 for state, _ in read_checkpoint(Path("cut")))
    are_apart = "chains-apart" in [finding.code for finding in whole.findings]
    assert epi("fit", "--resume", "cut", "--no-plots").exit_code == (3 if are_apart else 0)
    assert epi_cli.open_run("cut").manifest["status"] == "complete"
    assert_same_draws(whole, epi_cli.open_run("cut"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_saves_the_chains_and_nobody_else_may_write_meanwhile(number, epi):
    with under_way(write(ODE), ["fit.draws=5000"]) as process:
        assert "another process" in epi("fit", "--resume", "cut").stderr
        process.send_signal(number)
        assert process.wait() == 128 + number
    assert epi_cli.open_run("cut").manifest["status"] == "interrupted"
    assert epi("fit", "--resume", "cut", "--no-plots", "--set=fit.draws=300").exit_code == 0
    assert_same_draws(epi_cli.fit(write(ODE), plots=False), epi_cli.open_run("cut"))


def test_a_finished_fit_is_extended_into_a_new_folder(epi):
    first = epi_cli.fit(write(ODE), plots=False)
    before = {path: path.read_bytes() for path in first.folder.iterdir()}
    longer = epi_cli.open_run(epi("fit", "--resume", first.folder, "--no-plots").stdout.split()[-1])
    assert {path: path.read_bytes() for path in first.folder.iterdir()} == before
    assert_same_draws(epi_cli.fit(write(ODE), ["fit.draws=600"], plots=False), longer)
    assert np.array_equal(longer.draws["beta"][:, :300], first.draws["beta"])
    refused = epi("fit", "--resume", first.folder, "--set=priors.beta=normal(1, 1)")
    assert (refused.exit_code, "Only fit.draws" in refused.stderr) == (2, True)


def test_running_out_of_space_is_a_clear_error_and_loses_no_draw(epi):
    whole = epi_cli.fit(write(ODE), plots=False)
    room = (whole.folder / "chains.nc").stat().st_size // 2
    result = subprocess.run(
        [sys.executable, "-m", "epi_cli", "fit", "config.yaml", "--out=cut", "--no-plots"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert "could not be written" in result.stderr
    assert not list(Path("cut").glob(".*"))
    assert [state.iteration for state, _ in read_checkpoint(Path("cut"))] == [500, 500]
    assert epi("fit", "--resume", "cut", "--no-plots").exit_code == 0
    assert_same_draws(whole, epi_cli.open_run("cut"))


def test_a_folder_that_cannot_be_made_is_a_clear_error():
    result = run_epi("fit", write(ODE), "--out", "config.yaml/run")
    assert (result.returncode, "cannot be made" in result.stderr) == (2, True)
