"""epi beside its peers, on the same cores and the same problems."""

from functools import partial

from benchmarks import particles, samplers, solvers

HEADER = "Task", "Peer", "epi", "Peer's", "Ratio", "Agreement"
TASKS = {
    "Piemonte ODE, least bulk ESS/s": partial(samplers.compare, "ode"),
    "Piemonte diffusion, least bulk ESS/s": partial(samplers.compare, "diffusion"),
    "Gillespie, million events/s": solvers.compare,
    "Filter on the school, million particle-steps/s": particles.compare_school,
    "Filter on London, million particle-steps/s": particles.compare_london,
}


def _figure(value):
    return f"{float(f'{value:.3g}'):,g}"


def measure():
    for task, compare in TASKS.items():
        for peer, own, other, agreement in compare():
            yield task, peer, *map(_figure, (own, other, own / other)), agreement
