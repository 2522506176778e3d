"""Time and memory against the number of replicates."""

from benchmarks.timing import CONFIGS, command


def measure():
    small = ["simulate", CONFIGS / "sir_gillespie.yaml", "--no-plots", "--set=time.end=100"]
    command(*small)
    for count in ("1e3", "1e5", "1e6", "1e7"):
        cost = command(*small, f"--set=simulate.replicates={count}")
        yield f"`epi simulate`, SIR, N = 1000, {count} paths", cost
