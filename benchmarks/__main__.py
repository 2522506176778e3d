"""Print each benchmark's table. Name some, as in `python -m benchmarks comparison`, to run only those."""

import os
import sys
from importlib import import_module

# As in the `epi` command.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A child process starts out as large as its parent, so those that measure memory come first.
BENCHMARKS = (
    "memory",
    "places",
    "files",
    "strata",
    "decisions",
    "commands",
    "phases",
    "hard",
    "slow",
    "gradient",
    "solvers",
    "outbreaks",
    "rt",
    "nowcasts",
    "clades",
    "hubs",
    "tables",
    "measles",
    "comparison",
    "posteriors",
)

for name in sys.argv[1:] or BENCHMARKS:
    module = import_module(f"benchmarks.{name}")
    header = getattr(module, "HEADER", ("Measure", "Result"))
    print(
        f"\n{module.__doc__.splitlines()[0]}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}"
    )
    for row in module.measure():
        print(f"| {' | '.join(map(str, row))} |", flush=True)
