"""The posteriors in JAX, sampled by NumPyro with a chain on each core. Parameters are as in `stan/`."""

import json
import sys
import time
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpyro.infer import NUTS

numpyro.set_host_device_count(2)
numpyro.enable_x64()


def normal(x, mean, sd):
    return norm.logpdf(x, jnp.asarray(mean), jnp.asarray(sd)).sum()


def negbin(count, mean, size):
    ways = gammaln(count + size) - gammaln(size)
    return (
        ways + size * jnp.log(size) + count * jnp.log(mean) - (size + count) * jnp.log(size + mean)
    ).sum()


def between_knots(data, values):
    rise = jnp.diff(values, axis=0, append=values[-1:])
    return values[data.left - 1] + (data.share * rise[data.left - 1].T).T


def rk4(slope, first, rates, dt):
    """The state after each step. `rates` has a parameter's value at every half step."""

    def step(y, rate):
        a = slope(y, rate[0])
        b = slope(y + dt / 2 * a, rate[1])
        c = slope(y + dt / 2 * b, rate[1])
        y += dt / 6 * (a + 2 * b + 2 * c + slope(y + dt * c, rate[2]))
        return y, y

    return jax.lax.scan(step, first, (rates[:-1:2], rates[1::2], rates[2::2]))[1]


def sir_slope(gamma, y, beta):
    """The derivatives of the shares infectious and removed."""
    return jnp.array([beta * (1 - y[0] - y[1]) * y[0] - gamma * y[0], gamma * y[0]])


def piemonte_prior(logs, spread):
    odds = normal(logs[-2:], [-10.7038, -15.9959], [1.1936, 1.9517])
    return normal(logs[:-3], 0, spread) + 0.01 * (logs[-3] - jnp.exp(logs[-3])) + odds


def piemonte_diffusion(data, logs):
    x = jnp.exp(logs)
    first = data.N * x[-2:] / (1 + x[-2:].sum())
    i, r = jnp.append(first[0], data.I), jnp.append(first[1], data.R)
    contacts = between_knots(data, x[:-4]) * (1 - (i + r)[:-1] / data.N)
    means = jnp.stack([contacts, jnp.full_like(contacts, x[-4])]) * i[:-1]
    return piemonte_prior(logs, 10) + normal(
        jnp.diff(jnp.stack([i + r, r])), means, jnp.sqrt(means / x[-3])
    )


def piemonte_ode(data, logs):
    x = jnp.exp(logs)
    first = x[-2:] / (1 + x[-2:].sum())
    path = jnp.vstack(
        [first, rk4(partial(sir_slope, x[-4]), first, between_knots(data, x[:-4]), 0.5)[1::2]]
    )
    seen = np.transpose([data.log_infected, data.log_removed])
    return piemonte_prior(logs, 50**0.5) + normal(seen, jnp.log(path), x[-3] ** -0.5)


def school(data, logs):
    beta, gamma, size = jnp.exp(logs)
    path = rk4(
        partial(sir_slope, gamma), jnp.array([1 / data.N, 0]), jnp.full(4 * data.T + 1, beta), 0.5
    )
    return normal(logs, [0, 0, 2], 1) + negbin(data.in_bed, data.N * path[1::2, 0], size)


def daily_onsets(rates, exposed, infectious, periods=(3, 4), mix=lambda ill: ill):
    """In SEIR, as shares. The state is S, E, I and the onsets so far."""

    def slope(y, beta):
        infection, onset = beta * y[0] * mix(y[2]), y[1] / periods[0]
        return jnp.stack([-infection, infection - onset, onset - y[2] / periods[1], onset])

    first = jnp.stack([1 - exposed - infectious, exposed, infectious, 0 * exposed])
    return jnp.diff(rk4(slope, first, rates, 1.0)[:, 3], axis=0, prepend=0)


def smooth_fall(data, logs):
    beta, left, pace, day, prevalence, size = jnp.exp(logs)
    rates = beta * (
        left + (1 - left) * jax.nn.sigmoid(pace * (day - np.arange(2 * data.T + 1) / 2))
    )
    prior = normal(logs, [-0.5, -1, -1.5, 3, -8.5, 3], [0.5, 0.5, 1, 0.5, 1, 1])
    return prior + negbin(
        data.cases, data.N / 3 * daily_onsets(rates, prevalence, prevalence), size
    )


def ages(data, logs):
    x = jnp.exp(logs)
    rates, ill = jnp.full(14 * data.T + 1, x[0]), jnp.full(data.G, x[1])
    onsets = daily_onsets(
        rates, 0 * ill, ill, (1.5, 2.5), lambda ill: (data.contacts * ill).sum(axis=1)
    )
    weekly = data.people * x[2:-1] * onsets.reshape(data.T, 7, data.G).sum(axis=1)
    prior = normal(logs[:2], [np.log(0.04), -11], [0.5, 2]) + normal(logs[2:-1], -4, 1)
    return prior + normal(logs[-1], 2, 1) + negbin(data.cases.T, weekly, x[-1])


def pooled_walk(data, logs):
    x, seeds = jnp.exp(logs), slice(-data.G - 1, -1)
    walks = logs[3 : -data.G - 1].reshape(data.G, data.K).T
    onsets = daily_onsets(between_knots(data, jnp.exp(walks) / 4), x[seeds], x[seeds])
    return (
        normal(logs[:3], [0.2, -1.5, -1.5], [0.3, 0.5, 0.5])
        + normal(walks[0], logs[0], x[1])
        + normal(walks[1:], walks[:-1], x[2])
        + normal(logs[seeds], -8.5, 1)
        + normal(logs[-1], 3, 1)
        + negbin(data.cases.T, data.people / 3 * onsets, x[-1])
    )


MODELS = piemonte_diffusion, piemonte_ode, school, smooth_fall, ages, pooled_walk


def compiled_chains(request):
    """From a key for each chain to its positions and divergences, warm-up included."""
    [density] = (model for model in MODELS if model.__name__ == request["model"])
    given = request["data"].items()
    data = SimpleNamespace(
        **{name: np.array(value) if isinstance(value, list) else value for name, value in given}
    )
    # Regularising slows it, but with many parameters its first estimate is singular without.
    kernel = NUTS(
        potential_fn=lambda logs: -density(data, logs),
        dense_mass=True,
        regularize_mass_matrix=len(data.centre) > 20,
    )

    def advance(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    def chain(key):
        first = kernel.init(key, request["warmup"], jnp.array(data.centre), (), {})
        return jax.lax.scan(advance, first, length=request["warmup"] + request["draws"])[1]

    return jax.pmap(chain).lower(jax.random.split(jax.random.PRNGKey(0))).compile()


compiled = {}
for line in sys.stdin:
    request = json.loads(line)
    key = request["model"], request["draws"]
    run = compiled[key] = compiled.get(key) or compiled_chains(request)
    keys = jax.random.split(jax.random.PRNGKey(request["seed"]))
    began = time.perf_counter()
    logs, diverging = (np.array(array)[:, request["warmup"] :] for array in run(keys))
    seconds = time.perf_counter() - began
    answer = {"seconds": seconds, "logs": logs.tolist(), "divergences": int(diverging.sum())}
    print(json.dumps(answer), flush=True)
