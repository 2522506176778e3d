"""Running a fit's chains, and mending them where the config leaves the settings open.

There are two remedies, each with a budget. While chains are on their way to agreeing, they go on through
`DRAW_ROUNDS`. While too many draws diverge, they warm up again for the next of `RAISED_ACCEPTANCES`, and
drop the draws so far. Each choice depends only on the chains, so a resumed fit makes the same ones.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from epi_cli.analysis.verdict import MAX_DIVERGENT_SHARE, judge_chains, more_draws_would_help
from epi_cli.density.density import GRADIENT, VALUE, Density
from epi_cli.execution import Execution
from epi_cli.findings import Severity
from epi_cli.inference.estimate_record import Estimate, values_and_summary
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.separate_modes.weights import with_modes
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.chains import Chain, Mode, run_chains, start_near
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.nuts_tuning import warm_up_again
from epi_cli.samplers.registry import SAMPLERS, settings_for
from epi_cli.samplers.sampler import ChainState, Draws, Settings
from epi_cli.samplers.tempering.ladder import TEMPERING
from epi_cli.store.checkpoint import read_checkpoint, write_checkpoint
from epi_cli.store.writer import RunWriter

DRAW_ROUNDS = (1000, 2000, 4000, 8000)
RAISED_ACCEPTANCES = (0.97, 0.995)
_LEAST_FALL = 0.67
"""The target acceptance is raised again only if the last raise cut the divergences by this factor."""
_SHARES = "divergent_shares"
"""In each chain's state: the share of all draws that diverged, before each raise so far."""


def sample(
    plan: FitPlan,
    posterior: Posterior,
    first_states: Callable[[], list[ChainState]],
    execution: Execution,
    writer: RunWriter | None,
    density: Density | None = None,
) -> Estimate:
    """Run chains from their `first_states`, or go on from the writer's checkpoint.

    They sample the posterior's own density, unless another is given.
    """
    density = density or posterior.density
    saved = read_checkpoint(writer.folder) if writer else []
    saved = saved or [(state, []) for state in first_states()]
    chains = [_chain(plan, density, state, blocks) for state, blocks in saved]
    # A finished fit that is being extended keeps the draws that it has.
    is_extension = writer is not None and (writer.folder / "chains.nc").is_file()
    rounds, index = _draw_rounds(plan), 0
    while True:
        draws = _run_to(chains, rounds[index], execution, writer)
        share = float(np.mean(draws.statistics.get("diverging", 0.0)))
        if not is_extension and _should_raise(plan, chains[0].state, share):
            chains, index = [_raised(plan, density, chain.state, share) for chain in chains], 0
            continue
        values, summary = values_and_summary(plan, posterior, draws)
        if index + 1 == len(rounds) or not more_draws_would_help(summary):
            break
        index += 1
    verdict = judge_chains(summary, draws.statistics, chains[0].settings)
    verdict.add(Severity.NOTE, "sampler-adjusted", *_raises_made(chains[0].state))
    flags = [chain.state.arrays.get("is_marginal", [1])[0] for chain in chains]
    if plan.method == NUTS.name and not all(flags):
        verdict.add(
            Severity.NOTE,
            "moved-in-turn",
            f"In {flags.count(0)} of {len(flags)} chains nearly every joint move of the parameters and "
            "the hidden counts was refused, so those moved in turn, which mixes slowly.",
        )
    if index:
        verdict.add(
            Severity.NOTE,
            "more-draws",
            f"{rounds[0]} draws a chain were too few, so the chains went on to {rounds[index]}.",
        )
    estimate = Estimate(draws=draws, values=values, summary=summary, verdict=verdict)
    if plan.method == TEMPERING.name:
        return with_modes(estimate, plan.model, [chain.state for chain in chains])
    return estimate


def states_near(plan: FitPlan, density: Density, modes: list[Mode], seed: int) -> list[ChainState]:
    """Each chain's first state. They take turns at the modes to start from."""
    sampler, settings = SAMPLERS[plan.method], settings_for(plan.method, plan.settings)
    flags, states = GRADIENT if plan.likelihood.has_gradient else VALUE, []
    for index in range(plan.settings.chains):
        mode, rng = modes[index % len(modes)], generator(seed, Purpose.CHAINS, index)
        start = start_near(density, mode, rng, flags)
        states.append(ChainState(sampler.start(start, mode.covariance, settings), rng))
    return states


def _settings(plan: FitPlan, state: ChainState) -> Settings:
    settings, raises = settings_for(plan.method, plan.settings), len(state.arrays.get(_SHARES, ()))
    if not raises:
        return settings
    return settings._replace(target_acceptance=RAISED_ACCEPTANCES[raises - 1], may_end_early=False)


def _chain(plan: FitPlan, density: Density, state: ChainState, blocks: list[Draws]) -> Chain:
    return Chain(SAMPLERS[plan.method], _settings(plan, state), density, state, blocks)


def _draw_rounds(plan: FitPlan) -> list[int]:
    if plan.settings.draws:
        return [plan.settings.draws]
    return [DRAW_ROUNDS[0], *(count for count in DRAW_ROUNDS[1:] if count <= plan.most_draws)]


def _run_to(
    chains: list[Chain], count: int, execution: Execution, writer: RunWriter | None
) -> Draws:
    first = chains[0]
    stage = f"Sampling with {first.sampler.name}"
    if first.state.iteration:
        stage = f"Sampling on to {count} draws"
    elif _SHARES in first.state.arrays:
        stage = f"Sampling again, with a target acceptance of {first.settings.target_acceptance}"
    left = sum(max(first.settings.warmup + count - chain.state.iteration, 0) for chain in chains)
    execution.progress.stage(stage, left)
    checkpoint = partial(write_checkpoint, writer.folder, chains) if writer else lambda: None
    return run_chains(chains, count, execution.jobs, execution.progress, checkpoint)


def _should_raise(plan: FitPlan, state: ChainState, share: float) -> bool:
    """Whether to raise the target acceptance, now that this share of the draws has diverged."""
    earlier = list(state.arrays.get(_SHARES, ()))
    is_open = (
        plan.method == NUTS.name
        and plan.settings.target_acceptance is None
        and plan.settings.warmup != 0
    )
    if not is_open or share <= MAX_DIVERGENT_SHARE or len(earlier) == len(RAISED_ACCEPTANCES):
        return False
    return not earlier or bool(share < _LEAST_FALL * earlier[-1])


def _raised(plan: FitPlan, density: Density, state: ChainState, share: float) -> Chain:
    state.arrays[_SHARES] = np.append(state.arrays.get(_SHARES, ()), share)
    warm_up_again(state, _settings(plan, state))
    return _chain(plan, density, state, [])


def _raises_made(state: ChainState) -> list[str]:
    return [
        f"{share:.1%} of the draws diverged, so the chains began again with "
        f"`fit.target_acceptance: {target}`."
        for share, target in zip(state.arrays.get(_SHARES, ()), RAISED_ACCEPTANCES, strict=False)
    ]
