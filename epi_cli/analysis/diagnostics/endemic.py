"""What can be wrong with `initial: endemic`: no infection or stability, another size, a moved start."""

from collections.abc import Mapping

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.findings import Finding, warning
from epi_cli.model.structure import Model
from epi_cli.paths.scenarios import Scenario
from epi_cli.solvers.parts.initial import initial_states
from epi_cli.solvers.system import System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import is_number

CHECKED_DRAWS = 400
MAX_STATES_FOR_STABILITY = 600


def starting_states(system: System, draws: Floats) -> Floats:
    """(some draws, states): where the paths of evenly spaced draws begin."""
    some = draws[:: max(len(draws) // CHECKED_DRAWS, 1)]
    states = system.layout.values(some)[:, system.initial_slots]
    return initial_states(system.model, states, has_integer_counts=False)


def endemic_findings(system: System, draws: Floats) -> list[Finding]:
    """For paths from these draws. It refuses values that are given, if they have no endemic state."""
    model = system.model
    if not model.endemic:
        return []
    states = starting_states(system, draws)
    is_free = states[:, list(model.endemic)].sum(axis=1) == 0
    if is_free.all() and not model.estimated:
        raise InputError(
            "at the rates of the start the infection dies out, so there is no endemic state.",
            "That needs an R0 above 1, and new susceptibles from births or waning. For a single "
            "outbreak, give counts, as in `initial: {I: 10}`.",
            key=("initial",),
        )
    findings = _other_total(system.model, states)
    if is_free.any():
        text = (
            f"In {is_free.mean():.1%} of the draws the infection cannot persist at the rates of the "
            "start. Those begin with nobody infected."
        )
        findings.append(warning("no-endemic-state", text))
    elif _is_unstable(system, np.median(draws, axis=0)):
        text = (
            "The endemic equilibrium is unstable, so the paths will swing away from it in cycles. "
            "To start "
            "on such a cycle, begin earlier from counts."
        )
        findings.append(warning("unstable-endemic-state", text))
    return findings


def _other_total(model: Model, states: Floats) -> list[Finding]:
    """That births and deaths have put another number of people there than the config gives."""
    if not is_number(model.total):
        return []
    given = float(evaluate(model.total))
    found = float(np.median(states[:, : len(model.compartments)].sum(axis=1)))
    if model.population is None or abs(found - given) <= 0.01 * given:
        return []
    text = (
        f"Births and deaths balance at a total of {found:,.0f}, so the model starts there and not "
        f"at the {given:,.0f} given. To keep that size, let the births replace all deaths."
    )
    return [warning("endemic-total", text)]


def _is_unstable(system: System, draw: Floats) -> bool:
    if len(system.model.states) > MAX_STATES_FOR_STABILITY:
        return False
    linear = Linearisation(system)
    linear.set_estimated(draw)
    # A variant that has yet to arrive could grow, but is not there to.
    is_there = linear.initial > 0
    jacobian = np.nan_to_num(linear.drift(linear.initial)[1][np.ix_(is_there, is_there)])
    eigenvalues = np.linalg.eigvals(jacobian)
    return bool(eigenvalues.real.max() > 1e-9 * np.abs(eigenvalues).max())


def refuse_other_starts(scenarios: Mapping[str, Scenario]) -> None:
    """Refuse a scenario whose rates move its endemic state, unless it says that it has its own."""
    endemic = {name: each for name, each in scenarios.items() if each.model.endemic}
    if len(endemic) < 2:
        return
    infected = {}
    for name, scenario in endemic.items():
        with scenario.config.locating():
            states = starting_states(scenario.simulator.system, scenario.draws[:1])
        infected[name] = states[0, list(scenario.model.endemic)].sum()
    first, *others = endemic
    for name in others:
        config = endemic[name].config
        keys = [*config.spec.scenarios.get(name, ()), *config.spec.scenarios.get(first, ())]
        has_its_own = any(key.partition(".")[0] in ("initial", "population") for key in keys)
        if not (has_its_own or np.isclose(infected[name], infected[first], rtol=1e-6)):
            with config.locating():
                raise InputError(
                    f"this changes the rates at the start, and so the endemic state: "
                    f"{infected[name]:,.0f} "
                    f"would be infected then, against {infected[first]:,.0f} under {first}.",
                    "If things were always so, add `initial: endemic` to the scenario. For a change that "
                    "begins in the span, give it a time, as in `ifelse(t > 1, NEW, OLD)`.",
                    key=("scenarios", name),
                )
