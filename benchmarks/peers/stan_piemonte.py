"""The Piemonte fits in Stan, one chain on each core.

pystan offers only the diagonal metric. In place of a dense one, the request may give a factor of the
posterior's covariance, by which the model whitens its unknowns.
"""

import json
import os
import secrets
import sys
import time
from pathlib import Path

import numpy as np
import stan

N = 4_356_000

# The compiler writes to standard output, which carries the answers.
answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)

for line in sys.stdin:
    request = json.loads(line)
    knots, infected, removed = map(np.array, request["data"])
    if request["model"] == "ode":
        times = np.arange(4 * len(infected) - 3) / 4
        data = {"log_infected": np.log(infected / N), "log_removed": np.log(removed / N)}
    else:
        times, data = np.arange(len(infected)), {"N": N, "I": infected, "R": removed}
    place, size = np.interp(times, knots, range(len(knots))), len(request["start"])
    data |= {
        "K": len(knots),
        "T": len(infected),
        "left": place.astype(int) + 1,
        "share": place % 1,
        "centre": request["start"],
        "factor": request["factor"] or np.eye(size),
    }
    program = Path(__file__).with_name(f"piemonte_{request['model']}.stan").read_text()
    # Without a seed, pystan repeats its draws within a process. With a seed that it has seen, it
    # answers from its cache.
    model = stan.build(program, data, random_seed=secrets.randbelow(2**31))
    began = time.perf_counter()
    fit = model.sample(
        num_chains=2,
        num_warmup=request["warmup"],
        num_samples=request["draws"],
        init=[{"whitened": [0.0] * size}] * 2,
    )
    seconds = time.perf_counter() - began
    # Draws come by unknown, with the chains interleaved.
    logs = fit["logs"].reshape(size, request["draws"], 2).transpose(0, 2, 1)
    print(json.dumps({"seconds": seconds, "logs": logs.tolist()}), file=answers, flush=True)
