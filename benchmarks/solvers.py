"""Stochastic solvers."""

from functools import partial

from benchmarks.timing import CONFIGS, Peer, side_by_side
from epi_cli.workflows.job import Job
from epi_cli.workflows.scenarios import NO_UNKNOWNS, plan_scenario

SIR = {"size": 10**6, "first": 1000, "beta": 0.3, "gamma": 0.1, "end": 200, "paths": 64}


def _ensemble(name, *overrides):
    job = Job.load(CONFIGS / f"{name}.yaml", overrides)
    return plan_scenario(job.config, 1, job.progress).ensemble


def _sir(method, size):
    settings = [f"population={size}", f"initial.I={SIR['first']}", f"time.end={SIR['end']}"]
    rates = f"parameters={{beta: {SIR['beta']}, gamma: {SIR['gamma']}}}"
    return _ensemble("sir", f"solver.method={method}", rates, *settings)


def _events(ensemble, count, jobs):
    size = len(ensemble.system.model.compartments)
    return sum(ensemble.map(lambda b: ensemble.run(b, NO_UNKNOWNS)[..., size:].sum(), count, jobs))


def measure():
    exact = _sir("gillespie", SIR["size"])
    with Peer("rebop_sir.py") as peer:
        runs = [
            partial(peer.ask, **SIR),
            *(partial(_events, exact, SIR["paths"], j) for j in (1, 2)),
        ]
        theirs, one, two = (run() / s for run, s in zip(runs, side_by_side(*runs), strict=True))
    yield "Gillespie, SIR, N = 1e6, one core", f"{one / 1e6:.0f} million events/s"
    yield "The same against rebop", f"{one / theirs:.2f} times its {theirs / 1e6:.0f} million"
    yield "The same on two cores", f"{two / one:.2f} times one core"

    runs = (
        partial(_events, _sir("gillespie", 10**7), 4, 1),
        partial(_events, _sir("tau_leap", 10**7), 400, 1),
    )
    slow, fast = side_by_side(*runs)
    yield "tau_leap, SIR, N = 1e7", f"{100 * slow / fast:.0f} times as fast as Gillespie"

    run = partial(_events, _ensemble("shar_network", "population=1e6", "initial.A=100"), 1, 1)
    rate = run() / side_by_side(run, repeats=3)[0]
    yield "network, SHAR, 1000 x 1000 lattice, one core", f"{rate / 1e6:.1f} million events/s"
