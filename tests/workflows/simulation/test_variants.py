import numpy as np
import pytest
from support import CONFIGS, inline, job, paths, refusal, write

import epi_cli
from epi_cli.model.copies import write_out

TWO = {
    "model": "variants",
    "population": 1e7,
    "time": {"end": 60},
    "parameters": {"gamma": 0.2},
    "variants": {
        "old": {"beta": 0.2, "initial": 100},
        "new": {"beta": 0.4, "initial": 2, "introduced": 10.5},
    },
    "seed": 1,
}


@pytest.mark.parametrize(
    ("scenario", "by_prevalence", "by_incidence", "susceptible"),
    [
        ("declining", 13.208, 7.147, 142.59),
        ("critical", 14.063, 8.192, 159.46),
        ("growing", 15.098, 9.255, 181.48),
    ],
)
@pytest.mark.slow
def test_takeover_days_match_the_reference(scenario, by_prevalence, by_incidence, susceptible):
    config = CONFIGS / "variants.yaml"
    # As shipped, steps and outputs are a day apart.
    for overrides, error in ([], 0.01), (["solver.dt=0.05", "time.step=0.05"], 0.0006):
        run = epi_cli.compare_variants(config, overrides, plots=False)
        second = run.results["scenarios"][scenario]["variants"]["second"]
        assert second["takeover_day"]["median"] == pytest.approx(by_prevalence, abs=error)
        assert second["incidence_takeover_day"]["median"] == pytest.approx(by_incidence, abs=error)
        last = run.trajectories.query("scenario == @scenario and variable == 'S'").iloc[-1]
        assert last["mean"] == pytest.approx(susceptible, abs=10 * error)


def test_a_later_introduction_takes_over_when_growth_rates_say(epi):
    result = epi("compare-variants", write(TWO))
    run = epi_cli.open_run(result.stdout.splitlines()[-1])
    new = run.table("variants.csv").set_index("variant").loc["new"]
    assert new["takeover_day"] == pytest.approx(10.5 + np.log(50) / 0.2, abs=0.01)
    assert (new["R0"], new["introduced"], new["chance_of_takeover"]) == pytest.approx((2, 10.5, 1))
    assert "new takes over on day 30.1" in result.stdout


def test_by_chance_a_variant_dies_out_as_often_as_a_branching_process():
    config = TWO | {
        "solver": {"method": "tau_leap"},
        "simulate": {"replicates": 4000},
        "time": {"end": 90},
    }
    run = epi_cli.compare_variants(write(config))
    new = run.results["scenarios"]["base"]["variants"]["new"]
    error = 4.5 * np.sqrt(0.25 * 0.75 / 4000)
    assert new["chance_of_dying_out"] == pytest.approx(0.25, abs=error)
    assert new["chance_of_takeover"] == pytest.approx(0.75, abs=error)
    assert new["takeover_day"]["q05"] < 30 < new["takeover_day"]["q95"]
    assert {"variants", "takeover"} <= {path.stem for path in (run.folder / "figures").iterdir()}


def test_a_share_of_nobody_is_missing():
    variants = {name: {"beta": 0.01, "initial": 2} for name in ("a", "b", "c")}
    config = TWO | {"variants": variants, "solver": {"method": "gillespie"}, "time": {"end": 200}}
    found = epi_cli.compare_variants(write(config), plots=False).paths
    anyone = sum(found[f"I_{name}"] for name in "abc") > 0
    assert (found["share_a"].notnull() == anyone).all()
    assert found["new_share_a"].isnull().mean() > 0.9


@pytest.mark.parametrize(
    "method", ["rk45", "rk4", "gillespie", "tau_leap", "binomial", "euler_maruyama"]
)
def test_an_introduction_moves_people_on_its_day_and_keeps_the_total(method):
    found = paths(
        TWO | {"solver": {"method": method}}, 5, "variants.new.introduced=10", "time.end=20"
    )
    assert (found["I_new"][:, 9:11] == [0, 2]).all()
    np.testing.assert_allclose(
        sum(found[name] for name in ("S", "I_old", "R_old", "I_new", "R_new")), 1e7
    )


def test_any_model_can_have_variants():
    model = {
        "model": "seir",
        "derived": {"ill": "I", "R0": "beta / gamma", "cases": "cumsum(onset)"},
    }
    spec = write_out(job(TWO | model, "parameters.sigma=1e-1").config.spec).spec
    assert spec.model.compartments == ["S", "E_old", "I_old", "R_old", "E_new", "I_new", "R_new"]
    assert spec.model.transitions["infection_new"].rate == "beta_new * S * I_new / N"
    assert spec.initial == {"E_old": "100"}
    assert spec.derived == {
        "ill": "I",
        "R0_old": "beta_old / gamma",
        "R0_new": "beta_new / gamma",
        "cases": "cumsum(onset)",
    }
    assert spec.model.parts_of("I") == ["I_old", "I_new"]
    assert spec.model.parts_of("onset") == ["onset_old", "onset_new"]


def test_faults_in_variants_are_named():
    assert "variants.old.gama: nothing uses" in refusal(TWO, "variants.old.gama=1")
    assert "needs its variants listed" in refusal(TWO | {"variants": {}})


def test_the_saved_config_repeats_the_comparison():
    first = epi_cli.compare_variants(CONFIGS / "variants.yaml", plots=False)
    assert (
        epi_cli.compare_variants(first.folder / "config.yaml", plots=False).results == first.results
    )


@pytest.mark.parametrize(
    ("rate", "derived"),
    [
        ("force * S", {"force": "beta * I / N"}),
        ("beta * S * I / (S + I + R)", {}),
        ("beta * S * I / everyone", {"everyone": "S + I + R"}),
    ],
)
def test_however_a_rate_is_written_each_variant_has_its_own_force_and_the_whole_population(
    rate, derived
):
    config = TWO | {"population": 1000, "parameters": {"beta": 0.4}}
    config["variants"] = {"a": {"gamma": 0.3, "initial": 9}, "b": {"gamma": 0.1, "initial": 1}}
    rewritten = paths(config | {"derived": derived}, 1, f"model.transitions.infection.rate={rate}")
    np.testing.assert_allclose(rewritten["I_b"], paths(config)["I_b"], rtol=1e-6)


def test_what_does_not_follow_from_infection_is_shared():
    model = inline(
        "S V I",
        shot=("S", "V", "0.01 * S"),
        infection=("S", "I", "beta * S * I / N"),
        end=("I", None, "gamma * I"),
    )
    assert write_out(job(TWO | {"model": model}).config.spec).spec.model.compartments == [
        "S",
        "V",
        "I_old",
        "I_new",
    ]


def test_a_variant_cannot_be_imported_before_it_is_introduced():
    rate = "model.transitions.infection.rate=beta * S * (I + imported) / N"
    found = paths(TWO, 1, rate, "parameters.imported=1")
    assert not found["I_new"][0, :11].any()
    with pytest.raises(epi_cli.InputError, match="before it is introduced"):
        epi_cli.compare_variants(
            write(TWO), [rate, "parameters.imported=0", "variants.new.imported=1"]
        )
