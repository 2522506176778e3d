"""The Piemonte ODE in NumPyro: RK4 in a scan, a dense metric, and one chain on each core."""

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


def model(knots, infected, removed):
    beta = numpyro.sample("beta", dist.LogNormal(0, 50**0.5).expand([len(knots)]))
    gamma = numpyro.sample("gamma", dist.LogNormal(0, 50**0.5))
    tau = numpyro.sample("tau", dist.Gamma(0.01, 0.01))
    odds_i = numpyro.sample("odds_I", dist.LogNormal(-10.7038, 1.1936))
    odds_r = numpyro.sample("odds_R", dist.LogNormal(-15.9959, 1.9517))

    def slope(y, rate):
        return jnp.array([rate * (1 - y[0] - y[1]) * y[0] - gamma * y[0], gamma * y[0]])

    def step(y, rates):
        a = slope(y, rates[0])
        b = slope(y + STEP / 2 * a, rates[1])
        c = slope(y + STEP / 2 * b, rates[1])
        y += STEP / 6 * (a + 2 * b + 2 * c + slope(y + STEP * c, rates[2]))
        return y, y

    times = np.arange(0, len(infected) - 1, STEP)[:, None] + [0, STEP / 2, STEP]
    weights = np.stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))], axis=-1)
    first = jnp.array([odds_i, odds_r]) / (1 + odds_i + odds_r)
    path = N * jnp.vstack([first, jax.lax.scan(step, first, weights @ beta)[1][1::2]])
    numpyro.sample("seen", dist.Normal(jnp.log(path), tau**-0.5), obs=np.log([infected, removed]).T)


def sample(request, warmup, draws):
    start = init_to_value(values={name: np.array(v) for name, v in request["start"].items()})
    kernel = NUTS(
        lambda: model(**request["data"]),
        dense_mass=True,
        regularize_mass_matrix=False,
        init_strategy=start,
    )
    chains = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=2, progress_bar=False)
    began = time.perf_counter()
    chains.run(jax.random.key(1))
    found = {name: own.tolist() for name, own in chains.get_samples(group_by_chain=True).items()}
    return time.perf_counter() - began, found


for line in sys.stdin:
    request = json.loads(line)
    compiling = min(sample(request, 2, 2)[0] for _ in range(2))
    seconds, draws = sample(request, request["warmup"], request["draws"])
    print(json.dumps({"seconds": seconds - compiling, "draws": draws}), flush=True)
