"""Removal times, and forecasts."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import epi_cli
from benchmarks.timing import CONFIGS, side_by_side, warm_command
from epi_cli.density.density import REFRESH
from epi_cli.inference.plan import plan_fit
from epi_cli.posterior.posterior import Posterior
from epi_cli.workflows.shared.job import Job

UPDATES = 50_000


def _updates(cases, folder):
    """A function that makes `UPDATES` moves of infection times, in an outbreak of this many cases."""
    path = Path(folder, f"{cases}.csv")
    path.write_text("day\n" + "\n".join(map(str, np.random.default_rng(1).gamma(25, 2, cases))))
    settings = [f"data.path={path}", f"population={1.25 * cases}", "time.end=200", "fit.draws=10"]
    job = Job.load(CONFIGS / "abakaliki.yaml", settings)
    plan = plan_fit(job.config, job.execution)
    density = Posterior(plan.system, plan.likelihood, plan.binding).density
    context = density.new_context()
    density.hidden(context)["random"][:] = 1, 2, 3, 4
    return partial(density.evaluate, np.log([[0.4, 0.2]] * (UPDATES // cases)), REFRESH, context)


def measure():
    yield "Abakaliki fit, warm", f"{warm_command('fit', CONFIGS / 'abakaliki.yaml').seconds:.1f} s"
    with tempfile.TemporaryDirectory() as folder:
        sizes = 100, 1000, 10_000
        seconds = side_by_side(*(_updates(cases, folder) for cases in sizes), repeats=3)
        for cases, elapsed in zip(sizes, seconds, strict=True):
            ratio = f"{elapsed / seconds[0]:.1f} times that at {sizes[0]}"
            yield (
                f"One infection-time update, {cases} cases",
                f"{1e9 * elapsed / UPDATES:.0f} ns, {ratio}",
            )
        for place in "new_orleans", "piemonte_autumn":
            for name in f"{place}_constant", f"{place}_changing":
                config, out = CONFIGS / f"{name}.yaml", Path(folder, name)
                run = epi_cli.predict(config, out=out, backtest=True, plots=False)
                scores = run.results["scores"][0]
                coverage = f"{scores['coverage_50']:.0%} and {scores['coverage_90']:.0%} covered"
                yield (
                    name,
                    f"WIS {scores['wis']:.0f}, {scores['relative_wis']:.2f} of baseline, {coverage}",
                )
