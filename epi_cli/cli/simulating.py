"""The commands that run a model at given values."""

from epi_cli.cli.options import (
    DEFAULT_CONFIG,
    ConfigFile,
    Jobs,
    NoPlots,
    Out,
    Overrides,
    Quiet,
    Seed,
    Strict,
)


def simulate(
    config: ConfigFile = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
) -> None:
    """Run the model at its parameters' values."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.simulation.simulate import run_simulation

    Request(config, overrides, seed, jobs, out, no_plots, quiet).execute(run_simulation)


def compare_variants(
    config: ConfigFile = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
) -> None:
    """Find whether a variant takes over, when, and how surely."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.simulation.compare_variants import run_variant_comparison

    Request(config, overrides, seed, jobs, out, no_plots, quiet).execute(run_variant_comparison)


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
