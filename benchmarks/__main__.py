"""Print each benchmark's table. Name some, as in `python -m benchmarks fits`, to run only those."""

import sys
from importlib import import_module

# A child process starts out as large as its parent, so those that measure memory come first.
BENCHMARKS = (
    "memory",
    "files",
    "commands",
    "calibration",
    "gradient",
    "solvers",
    "outbreaks",
    "particles",
)

for name in sys.argv[1:] or BENCHMARKS:
    module = import_module(f"benchmarks.{name}")
    print(f"\n{module.__doc__.splitlines()[0]}\n\n| Measure | Result |\n|---|---|")
    for measure, result in module.measure():
        print(f"| {measure} | {result} |", flush=True)
