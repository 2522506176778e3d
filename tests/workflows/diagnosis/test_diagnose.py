import json
from pathlib import Path

import arviz_base
import arviz_stats
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import CONFIGS, SIR, require, write

import epi_cli
from epi_cli.analysis.diagnostics.chains import sampler_findings

HEALTHY = SIR | {
    "population": 1e5,
    "time": {"start": "2024-01-01", "end": 100},
    "parameters": {"beta": 0.35, "gamma": 0.2, "size": 15},
    "priors": {"beta": "lognormal(-1, 1)", "size": "lognormal(2, 1.5)"},
    "data": {"simulate": True},
    "observe": {"cases": "negbin(infection, size)"},
}
POISSON = HEALTHY | {
    "parameters": {"beta": 0.35, "gamma": 0.2},
    "priors": {"beta": "lognormal(-1, 1)"},
    "observe": {"cases": "poisson(infection)"},
}


def findings(config, *overrides):
    results = epi_cli.diagnose(
        write(config) if isinstance(config, dict) else config, overrides, plots=False
    ).results
    return {each["code"]: each for each in results["findings"]}


@pytest.mark.parametrize(
    "config", [HEALTHY, CONFIGS / "synthetic_diffusion_nu2.yaml"], ids=["ode", "diffusion"]
)
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_a_healthy_fit_has_no_findings(config, seed):
    assert findings(config, f"seed={seed}") == {}


def test_two_parameters_that_enter_as_a_product_are_named():
    config = POISSON | {"parameters": {"beta": "a * b", "a": 0.7, "b": 0.5, "gamma": 0.2}}
    found = findings(config | {"priors": dict.fromkeys("ab", "lognormal(0, 1)")})
    assert found["confounded"]["about"] == ["a", "b"]
    assert "fit.fixed" in found["confounded"]["text"]


def test_a_parameter_that_the_data_do_not_inform_is_named():
    found = findings(
        HEALTHY, "derived.cost=price * I", "priors.price=gamma(2, 1)", "parameters.price=1"
    )
    assert found["uninformed"]["about"] == ["price"]


@pytest.mark.parametrize(
    ("config", "truth", "kind", "advice"),
    [
        (POISSON, "negbin(infection, 5)", "noise-too-narrow", "use negbin"),
        (
            POISSON | {"observe": {"cases": "negbin(infection, 3)"}},
            "poisson(infection)",
            "noise-too-wide",
            "wider",
        ),
        (
            HEALTHY,
            "negbin(infection * ifelse(mod(t, 7) == 6, 0.5, 1), size)",
            "weekday-pattern",
            "Sundays",
        ),
        (
            HEALTHY,
            "negbin(infection * exp(0.5 * sin(t / 5)), size)",
            "long-residuals",
            "long stretches",
        ),
    ],
)
@pytest.mark.slow
def test_a_wrong_noise_model_is_flagged(config, truth, kind, advice):
    planted = config | {"data": {"simulate": {"set": {"observe.cases": truth}}}}
    assert advice in findings(planted)[kind]["text"]


def test_a_stuck_chain_is_named():
    run = epi_cli.fit(write(POISSON), plots=False)
    chains = run.chains.copy(deep=True)
    chains["posterior"]["beta"].values[2] = 0.36
    chains.to_netcdf(run.folder / "chains.nc", engine="h5netcdf")
    manifest = run.folder / "manifest.json"
    manifest.write_text(json.dumps(run.manifest | {"sha256": {}}))
    assert findings(run.folder)["chains-stuck"]["text"].startswith("Chain 3 ")


def test_slow_changes_of_energy_are_flagged():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    for energy, count in (noise, 0), (noise.cumsum(axis=1), 1):
        assert len(sampler_findings({"a": noise}, {"lp": noise, "energy": energy})) == count


def test_on_the_piemonte_ode_the_data_only_bound_the_late_knots():
    require("dpc-regions")
    bounded = findings(CONFIGS / "piemonte_deterministic.yaml")["bounded"]
    assert bounded["about"] == [f"beta[{knot}]" for knot in range(4, 9)]
    assert "from above" in bounded["text"]


def test_arviz_opens_the_chains_and_its_summary_equals_ours():
    run = epi_cli.fit(CONFIGS / "synthetic_diffusion_nu2.yaml", plots=False)
    # Its tail ESS follows this setting.
    tails = arviz_base.rc_context({"stats.ci_prob": 0.95})
    with tails, xr.open_datatree(run.folder / "chains.nc", engine="h5netcdf") as tree:
        theirs = arviz_stats.summary(tree, round_to="none", ci_kind="eti", ci_prob=0.9)
        assert np.isfinite(arviz_stats.loo(tree).elpd)
    # Our sd divides by n - 1. Its own does too, or in older releases by n.
    ratios = theirs.loc[run.summary.index, "sd"].astype(float) / run.summary["sd"]
    assert any(np.allclose(ratios, ratio, rtol=1e-9) for ratio in (1, np.sqrt(3999 / 4000)))
    columns = ["mean", "ess_bulk", "ess_tail", "r_hat"]
    np.testing.assert_allclose(
        theirs.loc[run.summary.index, columns].astype(float), run.summary[columns], rtol=1e-9
    )


@pytest.mark.slow
def test_fits_are_compared_by_loo_only_where_that_means_something(epi):
    data = epi_cli.fit(write(HEALTHY), plots=False).folder / "data.csv"
    real = {"data": {"path": str(data), "time": "time"}}
    configs = {
        "right": HEALTHY | real,
        "again": HEALTHY
        | real
        | {"seed": 2, "priors": HEALTHY["priors"] | {"size": "lognormal(3, 1)"}},
        "narrow": POISSON | real,
        "density": HEALTHY | real | {"observe": {"cases": "normal(infection, size)"}},
        "other": HEALTHY | {"seed": 3},
    }
    folders = {
        name: epi_cli.fit(write(own, f"{name}.yaml"), plots=False).folder
        for name, own in configs.items()
    }

    def verdict(other):
        result = epi("diagnose", folders["right"], folders[other], "--no-plots")
        return epi_cli.open_run(result.stdout.splitlines()[-1]).results["verdict"]

    assert "is noise" in verdict("again")
    assert verdict("narrow").startswith("right predicts better than narrow")
    assert "refused: one of right and density gives probabilities" in verdict("density")
    assert "refused: right and other are fits of different data" in verdict("other")


def test_any_run_can_be_diagnosed_and_is_left_alone():
    run = epi_cli.simulate(CONFIGS / "sir_gillespie.yaml", ["simulate.replicates=400"], plots=False)
    before = {path: path.read_bytes() for path in run.folder.iterdir()}
    error = epi_cli.diagnose(run.folder).results["tables"]["Monte Carlo error"][-1]["MC_error"]
    assert error == pytest.approx(stats.sem(run.table("outcomes.csv")["final_size"]))
    assert {path: path.read_bytes() for path in run.folder.iterdir()} == before


CALIBRATED = SIR | {
    "time": {"end": 12},
    "initial": {"I": 40},
    "priors": {"beta": "lognormal(-1, 0.2)", "gamma": "lognormal(-1.7, 0.2)"},
    "data": {"simulate": True},
    "diagnose": {"calibrations": 80},
}
SEEN = {"observe": {"ill": "negbin(I, 30)", "new": "poisson(infection)"}}
STUDIES = {
    "trajectory": SEEN,
    "diffusion": {"solver": {"method": "euler_maruyama", "dt": 1}, "initial": {"I": 100, "R": 50}},
    "increments": {"solver": {"method": "binomial"}},
    "particle": SEEN | {"solver": {"method": "binomial", "dt": 1}},
}


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", STUDIES)
def test_calibration_passes_and_fails_when_a_bias_is_planted(likelihood):
    fit = {"likelihood": likelihood, "warmup": 150, "draws": 200}
    config = write(CALIBRATED | STUDIES[likelihood] | {"fit": fit})
    run = epi_cli.diagnose(config, calibrate=True)
    assert run.results["verdict"] == "Calibration passed on 80 simulated data sets."
    assert Path(run.folder, "figures/calibration.png").exists()
    bias = [
        "data.simulate={set: {model.transitions.removal.rate: 1.3 * gamma * I}}",
        "diagnose.calibrations=30",
    ]
    (finding,) = epi_cli.diagnose(config, bias, calibrate=True, plots=False).results["findings"]
    assert "gamma" in finding["about"]
