"""The top-level keys of a config."""

from typing import Any, Self

from pydantic import Field, model_validator

from epi_cli.errors import Key
from epi_cli.spec.dimensions import VARIANT
from epi_cli.spec.fields import (
    ENDEMIC,
    Expression,
    Identifier,
    Initial,
    Population,
    Section,
    Text,
    Whole,
)
from epi_cli.spec.parser import across_dimension
from epi_cli.spec.schema.data import DataSpec, Tables
from epi_cli.spec.schema.decisions import CompareSpec, PolicySpec
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.inputs import FileSpec, InputSpec, Labels
from epi_cli.spec.schema.model import IntroductionSpec, ModelSpec, TimeSpec, VariantSpec
from epi_cli.spec.schema.optimize import OptimizeSpec
from epi_cli.spec.schema.parameters import Parameter, PhaseSpec, ShapeSpec
from epi_cli.spec.schema.predict import PredictSpec
from epi_cli.spec.schema.runs import DiagnoseSpec, OutputSpec, SweepSpec
from epi_cli.spec.schema.simulate import SimulateSpec
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.schema.splines import SPLINE, with_walks


class Spec(Section):
    """A model, its data, and what to do with them."""

    name: Text | None = None
    """The run's name. By default the stem of the config's file name, or `model`."""
    model: ModelSpec
    """A library name, the path of a model file, or the model itself."""
    dimensions: dict[Identifier, Labels] = Field(default={}, max_length=8)
    """The labels of each dimension that divides the population into strata, or a file that has them."""
    inputs: dict[Identifier, InputSpec] = {}
    """Numbers from files, for use in any expression."""
    population: Population | None = None
    """The number of individuals, which is `N` in expressions: a number, or an expression of inputs. By
    default there is no `N`, and all counts are under `initial`."""
    time: TimeSpec
    """The span that is modelled."""
    initial: Initial = {}
    """Counts at the start; or `endemic`, for the equilibrium with infection, which beside counts is
    written `endemic: true`. By default 0, and the first compartment takes the remainder of `N`."""
    introductions: list[IntroductionSpec] = []
    """Cases that appear at later times."""
    variants: dict[Identifier, VariantSpec] = Field(default={}, max_length=30)
    """Competing variants, each with its own copy of the model's infected compartments."""
    parameters: dict[Identifier, Parameter] = {}
    """Numbers, expressions of `t` and other parameters, time-varying parameters, or values by stratum,
    which have only `by` and `values`."""
    priors: dict[Identifier, Expression] = {}
    """A distribution for each parameter to estimate. It applies to each knot and each stratum."""
    phases: dict[str, PhaseSpec] = Field(default={}, max_length=500)
    """Named periods, in order."""
    changes: list[dict[Identifier, Parameter]] = Field(default=[], max_length=100)
    """New definitions of parameters, which apply in turn after `variants` and `phases`."""
    policies: dict[Identifier, PolicySpec] = Field(default={}, max_length=100)
    """Rules that switch on and off with the state, such as a lockdown that follows intensive care."""
    derived: dict[Identifier, Expression] = {}
    """Expressions reported with the results."""
    solver: SolverSpec = SolverSpec()
    """How the model moves in time."""
    data: Tables | None = None
    """The data to fit: one table, or a list of tables that each take these keys."""
    observe: dict[Identifier, Expression] = {}
    """A distribution for each series, in terms of the state. By default, under a likelihood that needs
    none, series are named after compartments or transitions."""
    fit: FitSpec = FitSpec()
    """Settings of `epi fit`."""
    simulate: SimulateSpec = SimulateSpec()
    """Settings of `epi simulate`."""
    predict: PredictSpec = PredictSpec()
    """Settings of `epi predict`."""
    diagnose: DiagnoseSpec = DiagnoseSpec()
    """Settings of `epi diagnose`."""
    sweep: SweepSpec | None = None
    """Settings of `epi sweep`."""
    optimize: OptimizeSpec | None = None
    """Settings of `epi optimize`."""
    scenarios: dict[str, dict[str, Any]] = {}
    """Named sets of dotted overrides, simulated side by side with paired random streams. By default only
    `base`, the config as it is."""
    outcomes: dict[Identifier, Expression] = {}
    """A number for each path: `total(x)`, `peak(x)`, `peak_time(x)`, `final(x)`, or an expression of
    them."""
    compare: CompareSpec | None = None
    """How the scenarios' outcomes are set against each other."""
    output: OutputSpec = OutputSpec()
    """What goes into the run folder."""
    seed: Whole | None = None
    """The seed of all random numbers. By default one is drawn and recorded."""

    _varied_from: "Spec | None" = None

    @model_validator(mode="after")
    def _with_splines_priors(self) -> Self:
        splines = [
            name
            for name, written in self.parameters.items()
            if isinstance(written, ShapeSpec) and written.shape == SPLINE
        ]
        if not splines:
            return self
        return self.model_copy(update={"priors": with_walks(self.priors, splines, self.fit.method)})

    @property
    def varied_from(self) -> "Spec | None":
        """If this is a scenario, the config whose scenario it is."""
        return self._varied_from

    def as_scenario_of(self, origin: "Spec") -> "Spec":
        scenario = self.model_copy()
        scenario._varied_from = origin
        return scenario

    @property
    def starts_endemic(self) -> bool:
        return self.initial.get(ENDEMIC) == "true"

    @property
    def absent_policies(self) -> set[str]:
        """The policies that only some scenarios have, and this config does not. They are never on."""
        keys = [key.split(".") for overrides in self.scenarios.values() for key in overrides]
        return {key[1] for key in keys if key[0] == "policies" and key[1:]} - {*self.policies}

    @property
    def tables(self) -> dict[Key, DataSpec]:
        """Each table under `data`, by its key in the config."""
        if isinstance(self.data, list):
            return {("data", index): table for index, table in enumerate(self.data)}
        return {("data",): self.data} if self.data else {}

    @property
    def dimension_names(self) -> list[str]:
        """Those under `dimensions`, and `variant` if a series is scored across the variants."""
        is_used = any(across_dimension(text) == VARIANT for text in self.observe.values())
        return list(
            dict.fromkeys([*self.dimensions, *[VARIANT] * (is_used and bool(self.variants))])
        )

    @property
    def files(self) -> dict[Key, FileSpec]:
        """Each file under `dimensions` and `inputs`, by its key in the config."""
        found: dict[Key, FileSpec] = {
            ("dimensions", name): labels
            for name, labels in self.dimensions.items()
            if isinstance(labels, FileSpec) and not labels.is_of_data
        }
        return found | {("inputs", name): spec for name, spec in self.inputs.items()}
