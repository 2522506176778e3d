"""The Piemonte ODE in Stan, one chain on each core. pystan offers only the diagonal metric."""

import json
import os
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
    knots, infected, removed = (np.array(v) for v in request["data"].values())
    place = np.interp(np.arange(4 * len(infected) - 3) / 4, knots, range(len(knots)))
    data = {
        "K": len(knots),
        "T": len(infected),
        "left": place.astype(int) + 1,
        "share": place % 1,
        "log_infected": np.log(infected / N),
        "log_removed": np.log(removed / N),
    }
    model = stan.build(Path(__file__).with_name("piemonte.stan").read_text(), data)
    began = time.perf_counter()
    fit = model.sample(
        num_chains=2,
        num_warmup=request["warmup"],
        num_samples=request["draws"],
        init=[request["start"]] * 2,
    )
    seconds = time.perf_counter() - began
    # Draws come by element, with the chains interleaved.
    draws = {
        n: fit[n].reshape(-1, request["draws"], 2).T.squeeze().tolist() for n in request["start"]
    }
    print(json.dumps({"seconds": seconds, "draws": draws}), file=answers, flush=True)
