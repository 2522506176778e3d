"""The commands that run a model at given or drawn values."""

from epi_cli.cli.options import (
    DEFAULT_CONFIG,
    ConfigFile,
    Jobs,
    NoPlots,
    Out,
    Overrides,
    Quiet,
    Seed,
    Source,
    Strict,
)


def simulate(
    config: Source = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
) -> None:
    """Run the model at its parameters' values; or, given a fit's folder, at its draws."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.simulation.counterfactuals import LATER_KEYS
    from epi_cli.workflows.simulation.simulate import run_simulation

    request = Request(config, overrides, seed, jobs, out, no_plots, quiet)
    request.execute(run_simulation, takes_runs=True, later_keys=LATER_KEYS)


def sensitivity(
    config: Source = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    strict: Strict = False,
) -> None:
    """Find which parameters drive the outcomes, over the priors or a fit's draws."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.diagnosis.sensitivity import run_sensitivity
    from epi_cli.workflows.simulation.counterfactuals import LATER_KEYS

    request = Request(config, overrides, seed, jobs, out, no_plots, quiet, strict)
    request.execute(run_sensitivity, takes_runs=True, later_keys=LATER_KEYS)


def compare_variants(
    config: Source = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    strict: Strict = False,
) -> None:
    """Find how much faster a variant grows, and when it takes over. With data, it fits first."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.variants.compare_variants import LATER_KEYS, run_variant_comparison

    request = Request(config, overrides, seed, jobs, out, no_plots, quiet, strict)
    request.execute(run_variant_comparison, takes_runs=True, later_keys=LATER_KEYS)


def optimize(
    config: ConfigFile = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    strict: Strict = False,
) -> None:
    """Find the best path of a parameter under a cost and limits."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.simulation.optimize import run_optimization

    Request(config, overrides, seed, jobs, out, no_plots, quiet, strict).execute(run_optimization)
