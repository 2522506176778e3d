import contextlib
import json
from pathlib import Path

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import CONFIGS, SIR, inline, job, paths, refusal, warnings_of, write

from epi_cli.errors import InputError
from epi_cli.model.build import build_model
from epi_cli.spec.document import read_document
from epi_cli.spec.json_schema import json_schema
from epi_cli.workflows.checking.check import check

TEXT = """\
model: sir
population: 1000
time: {end: 60}
initial: {I: 10}
parameters:
  beta: 0.4
  gamma: 0.2
"""


def test_any_numeric_field_takes_an_expression():
    spec = job(
        TEXT.replace("1000", "4_356_000").replace("{end: 60}", "{end: 1e2, step: 1/7}")
        + "solver: {dt: 1e-3}\nfit: {draws: 1e3, chains: 08}\nseed: 1e6\n"
    ).config.spec
    assert (spec.population, spec.time.end, spec.time.step) == (4356000, 100, 1 / 7)
    assert (spec.solver.dt, spec.fit.draws, spec.fit.chains, spec.seed) == (0.001, 1000, 8, 10**6)


def test_yaml_turns_no_name_into_a_boolean_and_no_code_into_octal():
    spec = job(
        "model: {compartments: [NO, on], transitions: {off: {from: NO, to: on, rate: yes * NO}}}\n"
        "time: {end: 1}\nparameters: {yes: 1}\nname: off\n"
        "data: {path: x.csv, where: {country: NO, code: 08, zone: 010}}\n"
    ).config.spec
    assert (spec.model.compartments, list(spec.model.transitions)) == (["NO", "on"], ["off"])
    assert (spec.name, spec.data.where) == ("off", {"country": "NO", "code": "08", "zone": "010"})


def test_a_key_given_twice_names_both_lines():
    message = refusal(TEXT + "  beta: 0.5\n")
    assert message.startswith("config.yaml:8: parameters.beta:")
    assert "config.yaml:6" in message


def test_a_misspelt_compartment_gets_the_place_and_the_nearest_name():
    model = "model:\n  compartments: [Susceptible, Infected, Removed]\n  transitions:\n"
    model += "    end: {from: Infected, to: Removed, rate: Infected}\n"
    assert refusal(model + "time: {end: 5}\ninitial: {Infectd: 10}\n") == (
        "config.yaml:6: initial.Infectd: the model has no such compartment.\n"
        "  Did you mean Infected? Its compartments are Susceptible, Infected, Removed."
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"parameters": {"bta": 1, "gamma": 1}}, "parameters.bta: nothing uses.*\n.*mean beta"),
        ({"priors": {"gama": "gamma(1, 1)"}}, "priors.gama: nothing uses.*\n.*mean gamma"),
        ({"parameters": {"beta": 1}}, "rate: 'gamma' is not defined"),
        ({"populaton": 5}, "populaton: there is no such key.\n.*mean population"),
        ({"solver": {"method": "rk5"}}, "solver.method: .*\n.*mean rk4"),
        ({"model": "sirr"}, "model: .*\n.*mean sir"),
        ({"parameters": {"beta": "gamma", "gamma": "beta"}}, "beta -> gamma -> beta"),
        ({"parameters": {"beta": 1, "gamma": 1, "t": 1}}, "reserved"),
        ({"parameters": {"beta": 1, "gamma": 1, "S": 1}}, "already the name of a compartment"),
        ({"parameters": {"beta": "infection", "gamma": 1}}, "transition's count"),
        ({"parameters": {"beta": "lognormal(0, 1)", "gamma": 1}}, "A prior belongs under"),
        ({"initial": {"I": 2000}}, "more than the population"),
        ({"initial": {"S": 0.99, "I": 0.01}}, "add up to 1, but the population is 1000"),
        ({"parameters": {"beta": "t < 2020-03-09", "gamma": 1}}, "`time.start` is not"),
        ({"initial": {"I": -1}}, "negative"),
        ({"initial": {"I": "t"}}, "must be constant"),
        ({"population": None}, "uses N"),
        ({"time": {"start": "05/03/2020", "end": 9}}, "year-month-day"),
        ({"time": {"start": "2020-03-05", "end": "2020-03-01"}}, "not after the start"),
        ({"time": {"end": "2020-03-01"}}, "`start` is not"),
        ({"fit": {"chains": 2.5}}, "whole number"),
        ({"fit": {"fixed": ["bta"]}}, "mean beta"),
        ({"priors": {"beta": "lognormal(0, -1)"}}, "sdlog > 0"),
        ({"priors": {"beta": "lognormal(0)"}}, r"lognormal\(meanlog, sdlog\)"),
        ({"priors": {"beta": "poisson(1)"}}, "continuous"),
        ({"priors": {"beta": "truncated(normal(0, 1), 2, 1)"}}, "no probability"),
        ({"priors": {"beta": "random_walk(lognormal(0, 1), 1)"}}, "knots of a shape"),
        ({"priors": {"beta": "normal(gamma, 1)", "gamma": "normal(beta, 1)"}}, "circle"),
        (
            {"parameters": {"beta": {"shape": "steps", "every": 30, "values": [1]}, "gamma": 1}},
            "2 knots but 1 values",
        ),
    ],
)
def test_a_fault_is_named(change, expected):
    with pytest.raises(InputError, match=expected) as caught:
        check(job(SIR | change))
    assert caught.value.place
    assert caught.value.remedy


def test_a_distribution_split_at_its_comma_by_yaml_is_joined_again():
    spec = job(
        TEXT + "priors: {beta: lognormal(0, 1), gamma: truncated(normal(0, 1), 0, inf)}\n",
        "parameters.beta={shape: steps, at: [0, 9], values: [max(1, 2), 3]}",
    ).config.spec
    assert spec.priors == {"beta": "lognormal(0, 1)", "gamma": "truncated(normal(0, 1), 0, inf)"}
    assert spec.parameters["beta"].values == ["max(1, 2)", "3"]


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)
DOUBLING = TEXT.replace("beta: 0.4", "beta: p30\n  p0: t") + "".join(
    f"  p{i}: p{i - 1} + p{i - 1}\n" for i in range(1, 31)
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TEXT.replace("0.4", '__import__("os").mkdir("ran")'), "unexpected"),
        (TEXT.replace("0.4", "!!python/object/apply:os.mkdir [ran]"), "tags"),
        (TEXT.replace("0.4", "9^9^9"), "not a finite number"),
        (TEXT.replace("0.4", "(" * 10_000 + "1" + ")" * 10_000), "longer than"),
        (TEXT.replace("0.4", "[" * 10_000 + "]" * 10_000), "nested"),
        (BOMB, "aliases"),
        (DOUBLING, "too large"),
        ("a: &a [*a]", "not defined"),
        ("extends: config.yaml", "loop"),
    ],
    ids=lambda value: value[-12:],
)
def test_hostile_configs_are_refused_and_nothing_is_run(text, expected):
    assert expected in refusal(text)
    assert not Path("ran").exists()


def test_extends_merges_and_keeps_paths_relative_to_the_file_that_gave_them():
    write(SIR | {"name": "base", "data": {"path": "x.csv", "time": "day"}}, "base/base.yaml")
    child = write("extends: base/base.yaml\nparameters: {beta: 1}\nseed: null\n", "child.yaml")
    config = job(child).config
    assert config.spec.parameters == {"beta": "1", "gamma": "0.2"}
    assert (config.name, config.spec.seed) == ("child", None)
    assert config.path_at(("data", "path")) == Path("base/x.csv")
    assert job(child, "data.path=y.csv").config.path_at(("data", "path")) == Path("y.csv")


def test_a_mapping_in_a_scenario_is_laid_over_the_configs():
    config = job(SIR | {"scenarios": {"immune": {"initial": {"R": 200}}}}).config
    assert config.overridden(("scenarios", "immune")).spec.initial == {"I": "10", "R": "200"}


def test_a_new_origin_of_data_replaces_the_old():
    data = job(CONFIGS / "piemonte_stochastic.yaml", "data.path=mine.csv").config.spec.data
    assert (data.source, data.path, data.time) == (None, "mine.csv", "data")


def test_an_error_in_a_parent_or_an_override_is_placed_there():
    write(TEXT.replace("0.2", "0.2 +"), "base.yaml")
    assert refusal("extends: base.yaml").startswith("base.yaml:7: parameters.gamma:")
    assert refusal(TEXT, "fit.drws=5").startswith("--set 'fit.drws=5': fit.drws:")


def test_a_model_may_come_from_a_file_and_be_overridden():
    write(inline("X", death=("X", None, "mu * X")), "models/death.yaml")
    config = {"model": "models/death.yaml", "time": {"end": 1}, "initial": {"X": 1}}
    config["parameters"] = {"mu": 1}
    slowed = paths(config, 1, "model.transitions.death.rate=mu * X^2")
    assert slowed["X"][0, -1] == pytest.approx(0.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_config_saved_on_windows_reads_the_same(encoding):
    Path("windows.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert job(Path("windows.yaml")).config.spec == job(TEXT).config.spec


@pytest.mark.parametrize(("end", "count"), [(126, 9), (125, 9), (127, 10), (3, 1)])
def test_knots_by_every_stop_strictly_before_the_end(end, count):
    config = SIR | {"time": {"end": end}, "priors": {"beta": "lognormal(0, 1)"}}
    spec = job(config, "parameters.beta={shape: linear, every: 14}").config.spec
    assert build_model(spec, estimate=True).knots["beta"] == tuple(range(0, 14 * count, 14))


@given(
    st.integers(0, len(TEXT)), st.integers(0, 4), st.text("{}[]:,-&*!|>'\"#\n\t ~0x(", max_size=4)
)
def test_any_small_edit_gives_a_model_or_a_clean_error(at, cut, added):
    with contextlib.suppress(InputError):
        spec = job(TEXT[:at] + added + TEXT[at + cut :]).config.spec
        assert build_model(spec, estimate=False).compartments == ("S", "I", "R")


@pytest.fixture(scope="module")
def validator():
    schema = json_schema()
    kind = jsonschema.validators.validator_for(schema)
    kind.check_schema(schema)
    return kind(schema)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_json_schema_accepts_each_shipped_config_and_no_unknown_key(path, validator):
    config = json.loads(json.dumps(yaml.safe_load(path.read_text("utf-8")), default=str))
    validator.validate(config)
    with pytest.raises(jsonschema.ValidationError):
        validator.validate(config | {"fit": {"drws": 1}})


def saved_as(text, encoding, stray=b""):
    content = yaml.safe_dump(SIR).encode() + text.encode(encoding) + stray + b"\n"
    Path("config.yaml").write_bytes(content)
    return Path("config.yaml")


@pytest.mark.parametrize(("name", "encoding"), [("Грипп", "cp1251"), ("流感", "gbk")])
def test_a_config_in_another_encoding_is_refused_or_warned_of(name, encoding):
    assert "cp1251 or GBK" in refusal(saved_as(f"name: {name}", encoding))
    assert "read as Windows-1252" in warnings_of(saved_as(f"# {name}", encoding))


def test_a_short_config_with_a_greek_letter_is_utf8():
    assert read_document(write("name: β\nmodel: sir\n")).plain()["name"] == "β"


def test_a_config_in_windows_1252_is_read_with_a_warning():
    loaded = job(saved_as("name: Città", "cp1252"))
    assert loaded.config.name == "Città"
    assert "Windows-1252" in loaded.progress.warnings[0]


def test_one_stray_byte_does_not_garble_a_utf8_config():
    loaded = job(saved_as("name: β\n# caf", "utf-8", b"\xe9"))
    assert loaded.config.name == "β"
    assert "is not UTF-8" in loaded.progress.warnings[0]
    assert "stray byte" in refusal(saved_as("# β\nname: caf", "utf-8", b"\xe9"))


def test_a_merge_key_takes_a_list_in_which_the_first_has_the_last_word():
    scenarios = (
        "scenarios: {a: &a {seed: 1}, b: &b {seed: 2, name: b}, c: {<<: [*a, *b], population: 9}}"
    )
    merged = job(write(yaml.safe_dump(SIR) + scenarios)).config.spec.scenarios["c"]
    assert merged == {"seed": "1", "name": "b", "population": "9"}


@pytest.mark.parametrize(
    ("setting", "limit"),
    [
        ("fit.chains=100000", "fit.chains: this must be at most 1,000"),
        ("simulate.bifurcation={parameter: beta, from: 0, to: 1, points: 1e9}", "at most 10,000"),
        (
            f"sweep.grid={{seed: {list(range(200))}, population: {list(range(200))}}}",
            "40,000 tasks",
        ),
    ],
    ids=["chains", "points", "sweep"],
)
def test_what_is_beyond_a_stated_limit_is_refused_by_check(setting, limit):
    assert limit in refusal(SIR, setting)
