import numpy as np
import pytest
from support import CONFIGS, inline, write

import epi_cli


def test_the_oracles_switching_time_is_found():
    config = {
        "model": inline("x", growth=(None, "x", "0.8 * u * x")),
        "time": {"end": 5},
        "initial": {"x": 1},
        "parameters": {"u": 0},
        "optimize": {
            "controls": {"u": {"every": 0.05, "low": 0, "high": 1}},
            "running_cost": "-(1 - u) * x",
        },
    }
    run = epi_cli.optimize(write(config))
    plan = run.table("plan.csv")
    np.testing.assert_allclose(plan["value"], plan["time"] < 5 - 1 / 0.8, atol=1e-3)
    assert run.results["cost"] == pytest.approx(-np.exp(3) / 0.8, rel=1e-4)


def test_the_shar_plan_respects_the_capacity_when_simulated_again(epi):
    run = epi_cli.open_run(epi("optimize", CONFIGS / "shar_capacity.yaml").stdout.splitlines()[-1])
    again = epi_cli.simulate(run.folder / "plan.yaml", ["time.step=0.01"], plots=False)
    assert 59_900 < again.paths["H"].max() <= 60_000
    assert run.paths["H"].sel(scenario="do_nothing").max() > 300_000
    assert (run.folder / "figures/plan.png").exists()


def test_a_limit_that_cannot_be_kept_is_named():
    with pytest.raises(epi_cli.ComputationError, match="H <= 100`"):
        epi_cli.optimize(CONFIGS / "shar_capacity.yaml", ["optimize.limits=[H <= 100]"])
