"""What the Python functions return."""

import inspect
import warnings

import pandas as pd
import pytest
import typer
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from support import CONFIGS, SIR, SIR_FIT

import epi_cli
from epi_cli.cli.app import app
from epi_cli.report.canvas import COLOURS

SYNTHETIC = SIR_FIT | {"data": {"simulate": {"seed": 5}}, "fit": {"until": "2020-03-25"}}
DATED = SIR | {"time": {"start": "2020-03-01", "end": "2020-04-01"}}


def test_every_command_that_makes_a_run_has_a_function_with_its_options():
    of_the_shell = {
        "quiet",
        "strict",
        "no_plots",
        "scheduler",
        "cluster",
        "shard",
        "gather",
        "resume",
    }
    commands = typer.main.get_command(app).commands
    making_runs = {
        name: each for name, each in commands.items() if "out" in [p.name for p in each.params]
    }
    assert len(making_runs) == 10
    for name, command in making_runs.items():
        function = getattr(epi_cli, name.replace("-", "_"))
        options = {parameter.name for parameter in command.params[1:]} - of_the_shell
        assert options <= {*inspect.signature(function).parameters}


def test_dates_are_dates_and_labels_stay_text():
    run = epi_cli.simulate(DATED, {"scenarios": {"2020-03-05": {}}}, plots=False)
    table = run.trajectories
    assert (table["date"] == pd.Timestamp("2020-03-01") + pd.to_timedelta(table["time"], "D")).all()
    assert table["scenario"][0] == "2020-03-05"
    assert epi_cli.simulate(SIR, plots=False).trajectories["date"].isna().all()
    plague = epi_cli.simulate(SIR, {"time.start": "1666-06-18"}, plots=False)
    assert plague.trajectories["date"][0].year == 1666


def test_a_notebook_shows_the_answer_and_users_text_stays_text():
    run = epi_cli.simulate(DATED, {"scenarios": {"<script>": {}, "b": {"parameters.beta": 0.3}}})
    page = run._repr_html_()
    assert "The infected" in page or "the infected" in page
    assert "data:image/png" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert epi_cli.open_run(run).answer == run.answer


def test_figures_are_whole_and_leave_the_folder_alone():
    saved = {file.stem for file in (epi_cli.simulate(DATED).folder / "figures").iterdir()}
    run = epi_cli.simulate(DATED, plots=False)
    assert run.figures.keys() == saved
    assert not (run.folder / "figures").exists()
    figure = run.figures["trajectories"]
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    drawn, whole = figure.get_tightbbox(), figure.bbox_inches
    assert whole.contains(*drawn.min)
    assert whole.contains(*drawn.max)


def test_a_doubtful_run_warns():
    with pytest.warns(epi_cli.EpiWarning, match="Not converged") as caught:
        epi_cli.fit(SYNTHETIC, {"fit.draws": 20}, plots=False)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_runs_pass_from_function_to_function():
    with warnings.catch_warnings():
        warnings.simplefilter("error", epi_cli.EpiWarning)
        fitted = epi_cli.fit(SYNTHETIC, {"fit.draws": 500}, plots=False)
    assert epi_cli.resume(fitted, plots=False).results["draws"] == 1000
    scenarios = {
        f"by{tenths}": {"parameters.beta": f"0.{tenths} * beta"} for tenths in range(2, 10)
    }
    ahead = epi_cli.predict(fitted, {"scenarios": scenarios}, plots=False)
    colours = {
        line.get_label(): to_hex(line.get_color())
        for line in ahead.figures["forecast"].axes[0].lines
    }
    assert colours["fitted"] not in {*map(to_hex, COLOURS), *(colours[name] for name in scenarios)}

    noisier = {"observe.cases": "negbin(infection, 500)"}
    other = epi_cli.predict(SYNTHETIC, noisier, data=fitted.data[["date", "cases"]], plots=False)
    assert "beta" in other.fit.summary.index
    both = epi_cli.combine([ahead, other], plots=False)
    assert list(both.table("weights")["weight"]) == [0.5, 0.5]
    compared = epi_cli.diagnose([fitted, SYNTHETIC], plots=False)
    assert compared.table("comparison.csv")["fit"].nunique() == 2
    assert all(run.figures for run in (fitted, ahead, both))
    for run in fitted, ahead, both, compared:
        assert run.manifest["name"] in run._repr_html_()


@pytest.mark.slow
def test_every_column_of_dates_is_one():
    run = epi_cli.compare_variants(CONFIGS / "variant_sequences.yaml", plots=False)
    table = run.table("variants.csv")
    dated = [column for column in table if "date" in column]
    assert dated
    assert all(pd.api.types.is_datetime64_dtype(table[column]) for column in dated)


def test_long_names_stay_within_the_figure():
    scenarios = {"a": {}, "close all schools and public transport": {"parameters.beta": 0.3}}
    run = epi_cli.simulate(
        SIR, {"scenarios": scenarios, "outcomes.n": "total(infection)"}, plots=False
    )
    assert run.figures["differences"].get_tightbbox().x0 >= 0


def test_a_counterfactual_with_a_date_from_long_ago_warns():
    dated = {"parameters.day": "2020-03-15", "fit.method": "map"}
    rate = {"model.transitions.infection.rate": "beta * S * I / N / (1 + (t > day))"}
    fitted = epi_cli.fit(SYNTHETIC, dated | rate, plots=False)
    runs = (
        epi_cli.simulate(fitted, {"scenarios.early": {"parameters.day": day}}, plots=False)
        for day in ("2020-03-08", "2015-03-08")
    )
    assert [any(each.code == "stale-date" for each in run.findings) for run in runs] == [
        False,
        True,
    ]
