import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import CONFIGS, SIR, write

import epi_cli
from epi_cli.analysis import bands
from epi_cli.parallel import available_cores
from epi_cli.store.writer import RunWriter

NOISY = SIR | {"solver": {"method": "euler_maruyama"}}


def test_simulate_writes_the_documented_files_and_prints_the_folder_last(epi):
    result = epi("simulate", write(SIR | {"time": {"start": "2020-02-28", "end": 3}}))
    folder = result.stdout.splitlines()[-1]
    assert re.fullmatch(r"runs/\d{8}T\d{6}Z_simulate_config", folder)
    run = epi_cli.open_run(folder)
    assert [run.manifest[key] for key in ("format", "status", "seed")] == [1, "complete", 1]
    table = run.trajectories
    assert ",".join(table) == "scenario,time,date,variable,mean,sd,q05,q25,median,q75,q95"
    assert table["date"][:4].astype(str).tolist() == [
        "2020-02-28",
        "2020-02-29",
        "2020-03-01",
        "2020-03-02",
    ]
    assert (table["sd"] == 0).all()
    assert (run.folder / "figures" / "trajectories.png").stat().st_size > 10_000


def test_a_fit_has_the_documented_summary_and_groups():
    run = epi_cli.fit(
        CONFIGS / "synthetic_ode_tau80.yaml", ["fit.draws=50", "fit.warmup=50"], plots=False
    )
    header = (run.folder / "summary.csv").read_text().splitlines()[0]
    assert header == "parameter,mean,sd,q05,median,q95,ess_bulk,ess_tail,r_hat"
    assert run.chains["posterior"]["beta"].shape == (4, 50, 9)
    groups = "posterior sample_stats log_likelihood posterior_predictive observed_data"
    assert set(run.chains.children) == set(groups.split())
    assert "Rt" in set(run.trajectories["variable"])


def test_the_summary_of_paths_equals_numpys_and_covers_paths_that_are_not_kept(monkeypatch):
    config = write(NOISY | {"simulate": {"replicates": 300}, "output": {"paths": 300}})
    run = epi_cli.simulate(config, plots=False)
    infected = run.paths["I"].values[0]
    monkeypatch.setattr(bands, "MAX_QUANTILE_PATHS", 100)
    small = epi_cli.simulate(config, ["output.paths=5"], plots=False)
    rows = small.trajectories.query("variable == 'I'")
    np.testing.assert_allclose(rows["mean"], infected.mean(axis=0))
    np.testing.assert_allclose(rows["sd"], infected.std(axis=0, ddof=1))
    np.testing.assert_allclose(rows["q05"], np.quantile(infected[:100], 0.05, axis=0))
    np.testing.assert_array_equal(small.paths["I"].values[0], infected[:5])


def test_users_text_stays_text_in_paths_tables_and_figures(epi):
    labels = ["=1+1", "$x^$", "<script>", "_hidden", "[red]", "NA"]
    config = SIR | {"name": "../../x", "scenarios": {label: {} for label in labels}}
    result = epi("simulate", write(config), "--set", "output.figures=svg")
    run = epi_cli.open_run(result.stdout.splitlines()[-1])
    assert run.folder.parent == Path("runs")
    assert list(run.trajectories["scenario"].unique()) == labels
    assert "\n'=1+1," in (run.folder / "trajectories.csv").read_text()
    drawing = (run.folder / "figures" / "trajectories.svg").read_text()
    assert all(text in drawing for text in ("$x^$", "&lt;script&gt;", "_hidden"))
    assert "[red]" in result.stdout


def test_runs_in_the_same_second_get_folders_of_their_own():
    assert len({RunWriter("fit", "same", 1, None).folder for _ in range(5)}) == 5


def test_out_must_be_new_or_empty(epi):
    Path("taken").mkdir()
    assert (
        epi("simulate", write(SIR), "--out", "taken", "--quiet", "--no-plots").stdout == "taken\n"
    )
    before = Path("taken/manifest.json").read_text()
    assert epi("simulate", write(SIR), "--out", "taken").exit_code == 2
    assert Path("taken/manifest.json").read_text() == before


def test_a_bad_config_exits_with_2_and_leaves_no_folder(epi):
    result = epi("simulate", write(SIR), "--set", "initial.X=1")
    assert (result.exit_code, result.stdout, Path("runs").exists()) == (2, "", False)
    assert "initial.X" in result.stderr


def test_ctrl_c_marks_the_run_as_interrupted():
    config = CONFIGS / "synthetic_ode_tau80.yaml"
    command = [
        sys.executable,
        "-m",
        "epi_cli",
        "fit",
        config,
        "--set",
        "fit.thin=10",
        "--out",
        "out",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        next(line for line in process.stderr if line.startswith("Sampling"))
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert (process.returncode, epi_cli.open_run("out").manifest["status"]) == (130, "interrupted")


def test_init_writes_a_config_that_checks_and_never_replaces_one(epi):
    assert epi("init").stdout == "epi.yaml\n"
    described = epi("check").stdout
    assert "dE/dt = beta * S * I / N - sigma * E" in described
    assert "ready for epi fit, epi predict, epi simulate" in described
    assert epi("init").exit_code == 2


def test_help_imports_no_numerical_library():
    code = "import sys, epi_cli.cli.app; print({'numpy', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_slurm_allocation_limits_the_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_cores() == 1


@pytest.mark.parametrize("name", epi_cli.__all__)
def test_every_public_name_is_in_the_docs(name):
    assert getattr(epi_cli, name).__name__ in (
        CONFIGS.parent / "docs/reference/python.md"
    ).read_text("utf-8")
