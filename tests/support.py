"""Helpers that tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from arviz_stats.base import array_stats

from epi_cli.data.tables.sources import SOURCES, local_copy
from epi_cli.errors import InputError
from epi_cli.inference.plan import plan_fit
from epi_cli.paths.scenarios import ready_scenario
from epi_cli.posterior.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.workflows.checking.check import check
from epi_cli.workflows.shared.job import Job

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"

SIR = {
    "model": "sir",
    "population": 1000,
    "time": {"end": 60},
    "initial": {"I": 10},
    "parameters": {"beta": 0.4, "gamma": 0.2},
    "seed": 1,
}

# The same, to be fitted to daily infections in cases.csv.
SIR_FIT = SIR | {
    "time": {"start": "2020-03-01", "end": "2020-04-30"},
    "priors": {"beta": "lognormal(-1, 1)"},
    "data": {"path": "cases.csv"},
    "observe": {"cases": "poisson(infection)"},
}

# The rows that every way of writing cases.csv must come to.
CLEAN = "date,cases\n2020-03-12,5\n2020-03-13,1200\n2020-03-14,7\n"


def write(config, name="config.yaml"):
    """Save a config, given as text or as a dict, in the working folder."""
    if isinstance(config, dict):
        config = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(config, encoding="utf-8")
    return Path(name)


def job(config, *overrides):
    return Job.load(config if isinstance(config, Path) else write(config), overrides)


def refusal(config, *overrides):
    """The message with which `epi check` refuses a config."""
    with pytest.raises(InputError) as caught:
        check(job(config, *overrides))
    return str(caught.value)


def inline(compartments, **transitions):
    """A model from `name=(source, target, rate)`."""
    return {
        "compartments": compartments.split(),
        "transitions": {
            name: {"from": source, "to": target, "rate": rate}
            for name, (source, target, rate) in transitions.items()
        },
    }


def paths(config, count=1, *overrides):
    """Simulated paths as {variable: array by path and time}."""
    loaded = job(config, *overrides)
    simulator = ready_scenario(loaded.config, loaded.seed, Progress()).simulator
    with loaded.config.locating():
        values = simulator.simulate(count=count).values
    model = simulator.model
    names = model.compartments + model.transition_names
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))


def planned(config, *overrides):
    loaded = job(config, *overrides)
    return plan_fit(loaded.config, loaded.execution)


def dataset(config, *overrides):
    return planned(config, *overrides).data.dataset


def posterior(config, *overrides):
    plan = planned(config, *overrides)
    return plan, Posterior(plan.system, plan.likelihood, plan.binding)


def run_epi(*arguments, **environment):
    """Run the command in a process of its own."""
    return subprocess.run(
        [sys.executable, "-m", "epi_cli", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        check=False,
    )


def require(source):
    """Skip a test whose published data are not here. Tests never download them."""
    if local_copy(SOURCES[source]) is None:
        reason = f"{source} is not here: run `epi data fetch`, or set EPI_DATA_DIR"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def assert_mean(draws, expected, errors=4.5, least=100):
    """The mean of draws by chain is within so many Monte Carlo standard errors of `expected`.

    Chains must be worth `least` independent draws, or poor mixing would only widen the tolerance.
    """
    draws = np.asarray(draws, dtype=float)
    size = draws.size if draws.ndim == 1 else array_stats.ess(draws, method="mean")
    assert draws.ndim == 1 or size >= least, f"only {size:.0f} effective draws"
    assert abs(draws.mean() - expected) <= errors * draws.std() / np.sqrt(size)


def error_of_sd(draws):
    """The Monte Carlo standard error of the standard deviation of draws by chain.

    It comes from the effective size of the squared deviations. `mcse(method="sd")` in arviz-stats 0.8
    takes that of the draws, which is five times greater where NUTS swings from side to side.
    """
    squares = (draws - draws.mean()) ** 2
    return array_stats.mcse(squares, method="mean") / (2 * draws.std())


def assert_quantile(draws, level, low, high=None):
    """The quantile lies between `low` and `high`, to within Monte Carlo error."""
    size = min(array_stats.ess(draws, method="quantile", prob=level), 4000)
    # The reference is itself a Monte Carlo estimate, taken to be as good as ours.
    slack = 4.5 * np.sqrt(2 * level * (1 - level) / size)
    assert np.mean(draws < low) <= level + slack
    assert np.mean(draws <= (low if high is None else high)) >= level - slack


def case(name, file="epi.yaml"):
    """A config from tests/cases, copied with its data into the working folder."""
    shutil.copytree(ROOT / "tests/cases" / name, ".", dirs_exist_ok=True)
    return Path(file)


def periods(found, name):
    """A series' values by the days since the start at which their periods begin and end."""
    own = found.observations[name]
    own = own.take(own.is_present)
    return dict(zip(zip(own.starts, own.ends, strict=True), own.values, strict=True))


def warnings_of(config, *overrides):
    """All that `epi check` warns of, as one text."""
    loaded = job(config, *overrides)
    check(loaded)
    return "\n".join(loaded.progress.warnings)


def codes_of(config, *overrides):
    """The codes of all that `epi check` finds."""
    loaded = job(config, *overrides)
    check(loaded)
    return [finding.code for finding in loaded.progress.findings]


def read(content, *overrides):
    """The dataset of SIR_FIT, with this as its cases.csv."""
    Path("cases.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return dataset(SIR_FIT, *overrides)


def refused(content, *overrides):
    """The message with which `read` refuses a file."""
    with pytest.raises(InputError) as caught:
        read(content, *overrides)
    return str(caught.value)


def theory(config, *overrides):
    """What `epi check` finds that the first scenario implies."""
    return next(iter(check(job(config, *overrides)).theories.values()))
