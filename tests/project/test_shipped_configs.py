"""Every config in `configs/` runs, at reduced size, through the command that it is written for."""

import math

import pytest
from support import CONFIGS, job, require

import epi_cli

SMALL_CHAINS = ["fit.draws=10", "fit.warmup=20", "fit.thin=1", "fit.max_tree_depth=3"]
SMALL_SEARCHES = {
    "least_squares": ["fit.starts=1"],
    "if2": ["fit.starts=1", "fit.iterations=1", "fit.particles=200", "fit.replicates=2"],
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_it_runs(path, epi):
    if "flusight" in path.read_text("utf-8"):  # Its tasks are read with the config itself.
        require("flusight-tasks")
    config = job(path).config
    spec, given = config.spec, config.document.value
    for table in *spec.tables.values(), *spec.inputs.values():
        if table.source:
            require(table.source)
    if spec.sweep:
        few = [f"sweep.cases.{name}=null" for name in list(spec.sweep.cases)[2:] if "." not in name]
        settings = [f"--set={each}" for each in few + SMALL_CHAINS * bool(spec.data)]
        # Such short chains may lie apart, which exits with 3.
        assert epi("sweep", path, *settings, "--out=sweep", "--no-plots").exit_code in (0, 3)
        run, table = epi_cli.open_run("sweep"), "sweep.csv"
        tasks, sweep = run.table("tasks.csv"), run.spec.sweep
        assert len(tasks) == max(len(sweep.cases), 1) * math.prod(map(len, sweep.grid.values()))
        assert "failed" not in set(tasks["status"])
        column, expected = "task", set(tasks["task"])
    elif spec.optimize:
        run, table = epi_cli.optimize(path, plots=False), "plan.csv"
        column, expected = "parameter", set(spec.optimize.controls)
    elif spec.data:
        small = SMALL_SEARCHES.get(spec.fit.method, SMALL_CHAINS)
        if spec.fit.priors_from:  # A prior needs more draws.
            small = [*small, "fit.draws=200"]
        if "predict" in given:
            run, table = epi_cli.predict(path, small, plots=False), "forecast.csv"
            column, expected = "variable", set(run.results["series"])
            assert expected
        else:
            run, table = epi_cli.fit(path, small, plots=False), "summary.csv"
            column, expected = "parameter", set(spec.priors) - set(spec.fit.fixed)
    else:
        command = epi_cli.compare_variants if spec.variants else epi_cli.simulate
        small = (
            ["simulate.replicates=5"] if "simulate" in given and spec.simulate.replicates else []
        )
        run, table = command(path, small, plots=False), "trajectories.csv"
        column, expected = "variable", set(spec.model.compartments)
        assert run.table(table)["scenario"].nunique() == max(len(spec.scenarios), 1)
    assert run.manifest["status"] == "complete"
    assert len(run.table(table))
    assert expected <= {name.partition("[")[0] for name in run.table(table)[column]}
