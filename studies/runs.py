"""Every run behind the figures and the published numbers."""

from studies.recipe import Recipe


def by_metropolis(config: str, thin: int) -> Recipe:
    return Recipe(
        "fit", config, "metropolis", "fit.method=metropolis", "fit.draws=1000", f"fit.thin={thin}"
    )


# Piemonte. The traces are of the thesis's sampler, and everything else is from the default one.
ODE_200, ODE_80 = (Recipe("fit", f"synthetic_ode_tau{tau}") for tau in (200, 80))
ODE_200_TRACES, ODE_80_TRACES = (by_metropolis(f"synthetic_ode_tau{tau}", 400) for tau in (200, 80))
DIFFUSION_2, DIFFUSION_80 = (Recipe("fit", f"synthetic_diffusion_nu{nu}") for nu in (2, 80))
DIFFUSION_2_TRACES, DIFFUSION_80_TRACES = (
    by_metropolis(f"synthetic_diffusion_nu{nu}", 20) for nu in (2, 80)
)
DIFFUSION_BY_ODE = by_metropolis("synthetic_diffusion_by_ode", 250)
ODE_BY_DIFFUSION = by_metropolis("synthetic_ode_by_diffusion", 600)
ALL_WAVES = Recipe("fit", "piemonte_all_waves")
NEW_POSITIVES = Recipe("fit", "piemonte_new_positives")
ODE = Recipe("fit", "piemonte_deterministic")
ODE_TRACES = by_metropolis("piemonte_deterministic", 250)
NU_1 = Recipe("fit", "piemonte_stochastic_nu1")
NU_1_TRACES = by_metropolis("piemonte_stochastic_nu1", 20)
NU_FREE = Recipe("fit", "piemonte_stochastic")
NU_FREE_TRACES = by_metropolis("piemonte_stochastic", 20)

# Outbreaks. A fit to all the rows gives the compartments, against which the forecasts are drawn.
BIRTH_DEATH = Recipe("simulate", "birth_death_paths")
FINAL_SIZE = Recipe("sweep", "sir_final_size")
SIR = Recipe("simulate", "sir_threshold")
SIR_PATHS = Recipe("simulate", "sir_threshold", "paths", "solver.method=gillespie")
SIR_SIZES = Recipe("simulate", "sir_gillespie", "1000", "simulate.replicates=1000")
ABAKALIKI = Recipe("fit", "abakaliki", "long", "fit.draws=4000")
SMALL, LARGE = (Recipe("fit", f"synthetic_outbreak_{size}") for size in ("small", "large"))
SMALL_FORECASTS, LARGE_FORECASTS = (
    Recipe("predict", f"synthetic_outbreak_{size}", "forecasts") for size in ("small", "large")
)
KIKWIT = Recipe("fit", "ebola_kikwit", "whole", "fit.until=null")
KIKWIT_FORECASTS = Recipe("predict", "ebola_kikwit", "forecasts", "predict.cutoffs=[20, 50, 80]")
NEW_ORLEANS = Recipe("fit", "new_orleans_constant", "whole", "fit.until=null")
NEW_ORLEANS_FORECASTS = Recipe(
    "predict", "new_orleans_constant", "forecasts", "predict.cutoffs=[20, 50]"
)

# SHAR.
SIS, SIS_RATES, SIRS, SIRS_PLANE = (
    Recipe("simulate", name) for name in ("sis", "sis_rates", "sirs", "sirs_phase_plane")
)
SHAR, SHAR_PUBLISHED = Recipe("fit", "shar_italy"), Recipe("fit", "shar_published")

# SUIHTER. The config's chains, with half as many draws kept, so that each one's path can be too.
TABLES = Recipe(
    "fit", "suihter_tables", "paths", "fit.draws=500", "fit.thin=40", "output.paths=2000"
)
SUIHTER_ODE = Recipe("fit", "suihter_least_squares")

# Variants.
BY_EULER = Recipe("compare-variants", "variants", "euler", "solver={method: euler, dt: 0.1}")
BY_RK4 = Recipe("compare-variants", "variants")
BY_GILLESPIE = Recipe(
    "compare-variants",
    "variants",
    "gillespie",
    "solver={method: gillespie}",
    "time.end=40",
    "simulate.replicates=1000",
)
