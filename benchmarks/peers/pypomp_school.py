"""The boarding-school model in pypomp, with its fast approximate binomial and 32-bit floats."""

import json
import sys

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.special import gammaln
from pypomp.core.parameters import PompParameters
from pypomp.random.binom import fast_binomial


def rinit(theta_, key, covars, t0):
    return {"S": 762.0, "I": 1.0}


def rproc(X_, theta_, key, covars, t, dt):
    hazards = jnp.array([theta_["beta"] * X_["I"] / 763, theta_["gamma"]])
    infected, removed = fast_binomial(key, jnp.array([X_["S"], X_["I"]]), -jnp.expm1(-hazards * dt))
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - removed}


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
    print(json.dumps(float(model.results_history[-1].logLiks.mean())), flush=True)
