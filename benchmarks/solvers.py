"""Stochastic solvers."""

from functools import partial

from benchmarks.timing import CONFIGS, Peer, side_by_side
from epi_cli.paths.scenarios import plan_scenario
from epi_cli.workflows.shared.job import Job

SIR = {"size": 10**6, "first": 1000, "beta": 0.3, "gamma": 0.1, "end": 200, "paths": 64}


def _simulator(name, *overrides):
    job = Job.load(CONFIGS / f"{name}.yaml", overrides)
    return plan_scenario(job.config, 1, job.progress).simulator


def _sir(method, size):
    settings = [f"population={size}", f"initial.I={SIR['first']}", f"time.end={SIR['end']}"]
    rates = f"parameters={{beta: {SIR['beta']}, gamma: {SIR['gamma']}}}"
    return _simulator("sir", f"solver.method={method}", rates, *settings)


def _events(simulator, count, jobs):
    return sum(simulator.map(lambda paths: paths.counts.sum(), count=count, jobs=jobs))


def compare():
    exact = _sir("gillespie", SIR["size"])
    with Peer("rebop_sir.py", one_core=True) as peer:
        runs = partial(_events, exact, SIR["paths"], 1), partial(peer.ask, **SIR)
        counts = [run() for run in runs]
        ours, other = (n / s / 1e6 for n, s in zip(counts, side_by_side(*runs), strict=True))
    yield "rebop", ours, other, f"Events within {abs(counts[0] / counts[1] - 1):.2%}"


def measure():
    exact = _sir("gillespie", SIR["size"])
    one, two = side_by_side(*(partial(_events, exact, SIR["paths"], jobs) for jobs in (1, 2)))
    yield "Gillespie, SIR, N = 1e6, two cores", f"{one / two:.2f} times one core"

    runs = (
        partial(_events, _sir("gillespie", 10**7), 4, 1),
        partial(_events, _sir("tau_leap", 10**7), 400, 1),
    )
    slow, fast = side_by_side(*runs)
    yield "tau_leap, SIR, N = 1e7", f"{100 * slow / fast:.0f} times as fast as Gillespie"

    run = partial(_events, _simulator("shar_network", "population=1e6", "initial.A=100"), 1, 1)
    rate = run() / side_by_side(run, repeats=3)[0]
    yield "network, SHAR, 1000 x 1000 lattice, one core", f"{rate / 1e6:.1f} million events/s"
