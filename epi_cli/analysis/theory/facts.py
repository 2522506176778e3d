"""The theory that `simulate` and `check` report: R0, growth rate, equilibria and final size."""

import math
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epi_cli.analysis.theory import final_size
from epi_cli.analysis.theory.equilibria import Equilibrium, find_equilibria
from epi_cli.analysis.theory.invasion import (
    Invasion,
    disease_free_state,
    invasion,
    state_before_any_infection,
    state_before_the_cases,
)
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles
from epi_cli.analysis.theory.sojourns import exit_scales
from epi_cli.analysis.theory.sparse_invasion import settled_state, sparse_invasion
from epi_cli.analysis.theory.stratified_roles import roles_of
from epi_cli.analysis.theory.work_limit import WorkLimitError
from epi_cli.arrays import Floats
from epi_cli.model.polynomial import sir_form
from epi_cli.paths.scenarios import Scenario
from epi_cli.paths.simulate import Simulator
from epi_cli.progress import Progress
from epi_cli.solvers.reed_frost import REED_FROST
from epi_cli.solvers.solver import Solver
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.evaluate import evaluate

MAX_EQUILIBRIUM_SIZE = 40
TOO_LARGE = "R0 and the growth rate are left out: with so many strata they would take too long."


@dataclass(frozen=True)
class Theory:
    """A model's linearisation, with the roles that its compartments and transitions play."""

    linear: Linearisation
    roles: Roles
    _invasions: dict[object, Invasion] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, scenario: Scenario, progress: Progress) -> "Theory | None":
        """The theory of a model, or None if nothing spreads in it or its rates follow its past."""
        if scenario.model.delayed_rates:
            return None
        linear = Linearisation(scenario.simulator.system)
        if scenario.draws is not None and scenario.model.estimated:
            linear.set_estimated(np.median(scenario.draws, axis=0))
        roles = roles_of(linear)
        if roles is None:
            return None
        for warning in roles.warnings:
            progress.warn("unclear-infected", warning)
        linear.scales = exit_scales(scenario, linear, roles)
        return cls(linear, roles)

    def at(self, draw: Floats, day: float = 0.0) -> "Theory":
        """The theory for other values of the estimated parameters, with the rates of another day."""
        linear = copy(self.linear)
        linear.set_estimated(draw)
        linear.day = day
        return Theory(linear, self.roles)

    def basic_reproduction_numbers(self, draws: Floats) -> Floats:
        """R0 for each draw, or for none if that would take too long."""
        try:
            theories = [self.at(draw) for draw in draws]
            return np.array(
                [each.invasion_of(each.disease_free).reproduction_number for each in theories]
            )
        except WorkLimitError:
            return np.zeros(0)

    def growth_rate(self) -> float:
        """That of the first cases, or 0 if it is not to be had."""
        try:
            return float(
                np.nan_to_num(
                    self.invasion_of(state_before_the_cases(self.linear, self.roles)).growth_rate
                )
            )
        except WorkLimitError:
            return 0.0

    def facts(self, solver: Solver, progress: Progress) -> dict[str, Any]:
        """For a well-mixed population. What does not apply to the model or the solver is left out."""
        linear, roles, model = self.linear, self.roles, self.linear.model
        infected = by_base_name(model.compartments[index] for index in roles.people)
        facts: dict[str, Any] = {"infected": list(infected)}
        if model.graph is not None:
            return facts
        try:
            start = self.invasion_of(state_before_the_cases(linear, roles))
            facts |= self.reproduction_numbers()
        except WorkLimitError:
            progress.warn("theory-left-out", TOO_LARGE)
            return facts
        facts["rates_vary"] = not model.is_autonomous
        if model.endemic:  # There are no first cases to grow or die out.
            facts["counted"] = list(
                by_base_name(model.compartments[each] for each in roles.counted)
            )
        else:
            facts["growth_rate"] = start.growth_rate * linear.unit_days
            if not np.isclose(start.reproduction_number, facts["R0"]):
                facts["R_at_start"] = start.reproduction_number
        has_other_sojourns = solver is REED_FROST or (model.periods and "periods" in solver.options)
        if np.abs(linear.scales - 1).max() > 0.02:  # The rest would be that of another model.
            return {
                name: fact for name, fact in facts.items() if fact == fact and name != "growth_rate"
            }
        if model.is_autonomous and not (
            model.events or model.noisy or has_other_sojourns or model.endemic
        ):
            facts["minor_outbreak"] = start.minor_outbreak
        is_small = len(model.compartments) <= MAX_EQUILIBRIUM_SIZE and not model.strata
        if model.is_autonomous and is_small:
            equilibria = find_equilibria(linear, roles)
            facts["equilibria"] = [_plain(each, linear) for each in equilibria]
            ends = all(each.kind != "endemic" for each in equilibria) and not model.events
            if ends and linear.initial[roles.infected].any():
                facts |= self._final_sizes(progress)
        return {name: fact for name, fact in facts.items() if fact == fact}

    @cached_property
    def disease_free(self) -> Floats:
        settle = settled_state if self.linear.model.strata else disease_free_state
        return settle(self.linear, self.roles)

    def invasion_of(self, state: Floats, among: list[int] | None = None) -> Invasion:
        """What happens to a few cases in a state without any. With dimensions, it may give up."""
        key = state.tobytes(), repr(among)
        if key not in self._invasions:
            invade = sparse_invasion if self.linear.model.strata else invasion
            self._invasions[key] = invade(self.linear, self.roles, state, among)
        return self._invasions[key]

    def reproduction_numbers(self) -> dict[str, Any]:
        """R0; and if vaccination or the like has to settle first, what it is before that."""
        linear, roles = self.linear, self.roles
        unsettled = state_before_any_infection(linear, roles)
        r0, before = (
            self.invasion_of(state).reproduction_number for state in (self.disease_free, unsettled)
        )
        if np.isclose(r0, before, equal_nan=True):
            return {"R0": r0}
        is_settling = linear.rates(unsettled) > 0
        is_settling[roles.infections] = False
        settling = list(by_base_name(np.array(linear.model.transition_names)[is_settling].tolist()))
        return {"R0": r0, "R0_before_settling": before, "settling": settling}

    def _final_sizes(self, progress: Progress) -> dict[str, Any]:
        populations = self.roles.populations
        try:
            size, *sizes = final_size.deterministic_final_sizes(
                self.linear, self.roles, [self.roles.counted, *populations.values()]
            )
        except WorkLimitError:
            progress.warn(
                "theory-left-out",
                "The theory leaves out the ODE's final size, which took too many steps to find. A "
                "rate that jumps with the state does that.",
            )
            return {}
        by_population = dict(zip(populations, sizes, strict=True)) if np.isfinite(size) else {}
        return {"final_size": size} | ({"final_sizes": by_population} if by_population else {})


def warn_of_rebound(theory: Theory, infected: Floats, times: Floats, progress: Progress) -> None:
    """Warn if a new wave grows from a fraction of one person, as it can since an ODE never reaches 0."""
    linear, roles, model = theory.linear, theory.roles, theory.linear.model
    free = state_before_the_cases(linear, roles)
    has_died_out = (np.maximum.accumulate(infected) >= 1) & (infected < 0.5)
    for low in np.flatnonzero(has_died_out[1:] & ~has_died_out[:-1]) + 1:
        high = low + int(np.argmax(infected[low:] >= 1))
        trough = low + int(np.argmin(infected[low : high + 1]))
        is_seeded = any(times[low] < each.time <= times[high] for each in model.events)
        is_imported = any(
            linear.rates(free, day)[roles.infections].any() for day in times[trough : high + 1]
        )
        if high > low and not (is_seeded or is_imported):
            progress.warn(
                "rebound",
                f"The infected fall to {infected[trough]:.2g} on {model.timeline.label(times[trough])}, "
                "and a new wave grows from that. With integer counts the infection would have died "
                "out: use a stochastic solver, or add infections from outside.",
            )
            return


def _plain(equilibrium: Equilibrium, linear: Linearisation) -> dict[str, Any]:
    values, vectors = equilibrium.eigenvalues * linear.unit_days, equilibrium.eigenvectors
    return {
        "kind": equilibrium.kind,
        "stability": equilibrium.stability,
        "state": dict(zip(linear.model.compartments, equilibrium.state, strict=True)),
        "eigenvalues": {"real": values.real, "imaginary": values.imag},
        "eigenvectors": {"real": vectors.real, "imaginary": vectors.imag},
    }


def final_size_law(simulator: Simulator, initial: Floats) -> tuple[Floats | None, dict[str, float]]:
    """For SIR with constant rates: the exact law if it is affordable, and its normal limit."""
    model, solver = simulator.model, simulator.solver
    form = None if model.strata else sir_form(model)
    has_other_law = (
        model.graph or solver.default_dt or (model.periods and "periods" in solver.options)
    )
    if not form or not model.is_autonomous or model.events or model.noisy or has_other_law:
        return None, {}
    with np.errstate(all="ignore"):
        pressure = float(evaluate(form.contact) / evaluate(form.recovery))
    counts = round(initial[form.susceptible]), round(initial[form.infectious])
    outbreak = final_size.Outbreak(*counts, pressure)
    if not solver.has_integer_counts or min(outbreak) <= 0 or not math.isfinite(pressure):
        return None, {}
    is_markov, size = solver is not REED_FROST, outbreak.susceptible + outbreak.infected
    law = None
    if size <= (final_size.MAX_MARKOV_SIZE if is_markov else final_size.MAX_REED_FROST_SIZE):
        law = (final_size.markov_law if is_markov else final_size.reed_frost_law)(outbreak)
    facts = {} if law is None else {"exact_mean_final_size": float(law @ np.arange(len(law)))}
    if pressure * outbreak.susceptible > 1:
        mean, sd = final_size.normal_limit(outbreak, float(is_markov))
        facts |= {"major_outbreak_mean": mean, "major_outbreak_sd": sd}
    return law, facts
