"""A bifurcation diagram: the ODE's equilibria over a range of one parameter."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.theory.equilibria import follow_equilibria
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import find_roles
from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError, suggest
from epi_cli.lazy import pd
from epi_cli.model.build import build_model
from epi_cli.model.copies import write_out
from epi_cli.model.structure import Model
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config


def plan_bifurcation(config: Config) -> Model | None:
    """The model with the diagram's parameter left free, if the config asks for a diagram."""
    spec = config.spec
    if spec.simulate.bifurcation is None:
        return None
    name, key = spec.simulate.bifurcation.parameter, ("simulate", "bifurcation")
    plain = [
        other
        for other, written in write_out(spec).spec.parameters.items()
        if isinstance(written, str)
    ]
    if name not in plain:
        raise InputError(
            f"{name} is not a parameter with a single value.",
            suggest(name, plain, "Those are"),
            key=key,
        )
    model = build_model(spec, read_inputs(config), estimate=False, free=name)
    if not model.is_autonomous:
        raise InputError(
            "a model whose rates change with time has no equilibria.",
            "Make them constant.",
            key=key,
        )
    return model


def bifurcation_table(model: Model, values: Floats) -> pd.DataFrame:
    linear = Linearisation(System(model))
    linear.set_estimated(np.quantile(values, [0.61]))
    roles = find_roles(linear)
    if roles is None:
        raise InputError(
            "nothing spreads in this model, so it has no infected to draw.",
            "Remove this key.",
            key=("simulate", "bifurcation"),
        )
    rows = [
        (
            value,
            each.kind,
            each.stability,
            each.eigenvalues[0].real * model.timeline.days_in_unit(0),
            each.state[roles.infected].sum(),
        )
        for value, found in zip(values, follow_equilibria(linear, roles, values), strict=True)
        for each in found
    ]
    return pd.DataFrame(
        rows, columns=["value", "kind", "stability", "leading_eigenvalue", "infected"]
    )
