"""Simulation in epi and its peers, on the same cores and the same problems."""

from benchmarks import particles, solvers
from benchmarks.timing import three_digits

HEADER = "Task", "Peer", "epi", "Peer's", "Ratio", "Agreement"
TASKS = {
    "Gillespie, million events/s": solvers.compare,
    "Filter on the school, 1 / (variance * s)": particles.compare_school,
    "Filter on London, 1 / (variance * s)": particles.compare_london,
}


def measure():
    for task, compare in TASKS.items():
        for peer, ours, other, agreement in compare():
            yield task, peer, *map(three_digits, (ours, other, ours / other)), agreement
