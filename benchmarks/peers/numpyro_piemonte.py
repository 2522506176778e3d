"""The Piemonte fits in NumPyro, with a dense metric and one chain on each core."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

numpyro.set_host_device_count(2)
numpyro.enable_x64()
N, STEP = 4_356_000, 0.5


NAMES = "beta", "gamma", "precision", "odds_I", "odds_R"


def priors(knots, spread):
    return map(
        numpyro.sample,
        NAMES,
        (
            dist.LogNormal(0, spread).expand([len(knots)]),
            dist.LogNormal(0, spread),
            dist.Gamma(0.01, 0.01),
            dist.LogNormal(-10.7038, 1.1936),
            dist.LogNormal(-15.9959, 1.9517),
        ),
    )


def between_knots(times, knots):
    return np.stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))], axis=-1)


def diffusion(knots, infected, removed):
    beta, gamma, nu, odds_i, odds_r = priors(knots, 10)
    i = jnp.append(N * odds_i / (1 + odds_i + odds_r), infected)
    r = jnp.append(N * odds_r / (1 + odds_i + odds_r), removed)
    rate = between_knots(np.arange(len(infected)), knots) @ beta
    means = jnp.stack([rate * (1 - (i + r)[:-1] / N), jnp.full_like(rate, gamma)]) * i[:-1]
    moves = jnp.diff(jnp.stack([i + r, r]))
    numpyro.sample("seen", dist.Normal(means, jnp.sqrt(means / nu)), obs=moves)


def ode(knots, infected, removed):
    beta, gamma, tau, odds_i, odds_r = priors(knots, 50**0.5)

    def slope(y, rate):
        return jnp.array([rate * (1 - y[0] - y[1]) * y[0] - gamma * y[0], gamma * y[0]])

    def step(y, rates):
        a = slope(y, rates[0])
        b = slope(y + STEP / 2 * a, rates[1])
        c = slope(y + STEP / 2 * b, rates[1])
        y += STEP / 6 * (a + 2 * b + 2 * c + slope(y + STEP * c, rates[2]))
        return y, y

    times = np.arange(0, len(infected) - 1, STEP)[:, None] + [0, STEP / 2, STEP]
    weights = between_knots(times, knots)
    first = jnp.array([odds_i, odds_r]) / (1 + odds_i + odds_r)
    path = N * jnp.vstack([first, jax.lax.scan(step, first, weights @ beta)[1][1::2]])
    numpyro.sample("seen", dist.Normal(jnp.log(path), tau**-0.5), obs=np.log([infected, removed]).T)


def sample(request, warmup, draws):
    model, data = {"ode": ode, "diffusion": diffusion}[request["model"]], request["data"]
    values = np.exp(request["start"])
    start = init_to_value(values=dict(zip(NAMES, (values[:-4], *values[-4:]), strict=True)))
    kernel = NUTS(
        lambda: model(*map(np.array, data)),
        dense_mass=True,
        regularize_mass_matrix=False,
        init_strategy=start,
    )
    chains = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=2, progress_bar=False)
    began = time.perf_counter()
    chains.run(jax.random.key(request["seed"]))
    found = chains.get_samples(group_by_chain=True)
    logs = np.log(np.dstack([found[name] for name in NAMES])).transpose(2, 0, 1)
    return time.perf_counter() - began, logs


for line in sys.stdin:
    request = json.loads(line)
    compiling = min(sample(request, 2, 2)[0] for _ in range(2))
    # A second call of the same length would be compiled again, so a tiny run gives that cost.
    seconds, logs = sample(request, request["warmup"], request["draws"])
    print(json.dumps({"seconds": seconds - compiling, "logs": logs.tolist()}), flush=True)
