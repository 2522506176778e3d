"""The log posterior of SEIR by age and region, and its gradient, in jitted JAX."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
DT, STEPS_PER_ROW = 0.5, 12


def log_posterior(position, people, contacts, travel, counts):
    beta, sigma, gamma = jnp.exp(position[:-2]), *jnp.exp(position[-2:])

    def drift(state):
        susceptible, exposed, infectious, _ = state
        infection = beta * susceptible * (contacts @ (infectious / people) @ travel.T)
        onset, recovery = sigma * exposed, gamma * infectious
        return (-infection, infection - onset, onset - recovery, recovery), onset

    def step(state, _):
        stages, point = [], state
        for reach in 0.5, 0.5, 1.0, 0.0:
            stages.append(drift(point))
            point = [x + reach * DT * dx for x, dx in zip(state, stages[-1][0], strict=True)]
        change, onsets = jax.tree.map(lambda a, b, c, d: DT / 6 * (a + 2 * b + 2 * c + d), *stages)
        return tuple(x + dx for x, dx in zip(state, change, strict=True)), onsets

    start = people - 10, jnp.zeros_like(people), jnp.full_like(people, 10), jnp.zeros_like(people)
    # Checkpointing each step is the fastest form here.
    _, onsets = jax.lax.scan(jax.checkpoint(step), start, length=len(counts) * STEPS_PER_ROW)
    means = onsets.reshape(len(counts), STEPS_PER_ROW, *people.shape).sum(axis=1)
    return jnp.sum(counts * jnp.log(means) - means) - 0.5 * jnp.sum(position**2)


value_and_gradient = jax.jit(jax.value_and_grad(log_posterior))
for line in sys.stdin:
    request = json.loads(line)
    problem = {name: jnp.asarray(array) for name, array in np.load(request["file"]).items()}
    position = problem.pop("position")
    for _ in range(request["calls"]):
        _, gradient = jax.block_until_ready(value_and_gradient(position, **problem))
    print(json.dumps(gradient.tolist()), flush=True)
