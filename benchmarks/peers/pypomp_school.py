"""The boarding-school model in pypomp: vectorised by hand, with approximate draws in 32 bits."""

import json
import sys

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.special import gammaln
from pypomp.core.model_mechanics import vectorized
from pypomp.core.parameters import PompParameters
from pypomp.random import binominv


def rinit(theta_, key, covars, t0):
    return {"S": 762.0, "I": 1.0}


@vectorized
def rproc(X_, theta_, key, covars, t, dt):
    well, ill = X_["S"], X_["I"]
    first, second = jax.random.uniform(key, (2, len(well)), minval=1e-7, maxval=1 - 1e-7)
    infected = binominv(first, well, -jnp.expm1(-theta_["beta"] * ill / 763 * dt))
    removed = binominv(second, ill, jnp.full_like(ill, -jnp.expm1(-theta_["gamma"] * dt)))
    return {"S": well - infected, "I": ill + infected - removed}


def dmeas(Y_, X_, theta_, covars, t):
    count, mean = Y_["in_bed"], jnp.maximum(X_["I"], 1e-10)
    ways = gammaln(count + 10) - gammaln(10.0) - gammaln(count + 1)
    return ways + 10 * jnp.log(10 / (10 + mean)) + count * jnp.log(mean / (10 + mean))


model = None
for line in sys.stdin:
    request = json.loads(line)
    model = model or pypomp.Pomp(
        ys=pd.DataFrame({"in_bed": request["counts"]}, index=pd.Index(request["days"])),
        theta=PompParameters({"beta": 2.0, "gamma": 0.5}),
        statenames=["S", "I"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=4,
    )
    model.pfilter(J=request["particles"], reps=request["repeats"], key=jax.random.key(1))
    print(json.dumps(model.results_history[-1].logLiks.values.ravel().tolist()), flush=True)
