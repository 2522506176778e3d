"""A slow disease with and without a fast stage, and what looking for separate modes costs."""

from functools import partial

from benchmarks.timing import CONFIGS, command, side_by_side

WITH_A_FAST_STAGE = (
    "--set=model.compartments=[S, Fast, Latent, I, Diagnosed, Treated]",
    "--set=model.transitions.notification.to=Diagnosed",
    "--set=model.transitions.treatment={from: Diagnosed, to: Treated, per_person: 365.25 / 2}",
)


def measure():
    tuberculosis = partial(command, "fit", CONFIGS / "tuberculosis_by_age.yaml")
    plain, stiff = side_by_side(tuberculosis, partial(tuberculosis, *WITH_A_FAST_STAGE), repeats=1)
    yield "Tuberculosis by age, from its endemic state", f"{plain:.1f} s"
    yield "The same with a stage of two days", f"{stiff / plain:.1f} times as long"
    piemonte = partial(command, "fit", CONFIGS / "piemonte_deterministic.yaml", "--no-plots")
    auto, nuts = side_by_side(piemonte, partial(piemonte, "--set=fit.method=nuts"), repeats=3)
    yield "Piemonte, which has one mode: `auto` over `nuts`", f"{auto / nuts:.2f}"
