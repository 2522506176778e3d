"""The compiled function for lowered expressions, whether or not the model has dimensions."""

from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.compiler.generate import evaluator, evaluator_adjoint, group_evaluator
from epi_cli.compiler.groups import ByParticle, GroupEvaluator, evaluate_by_particle
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context
from epi_cli.compiler.strata.machine import evaluate, new_machine, pull_back


class Evaluator(NamedTuple):
    """Two addresses, and the last argument of both functions. Each thread needs its own."""

    evaluate: int
    """See `generate.evaluator`."""
    pull_back: int
    """See `generate.evaluator_adjoint`. It is 0 unless it was asked for."""
    context: int
    """A program's machine. Generated code for a model without dimensions needs none."""


def new_evaluator(lowered: Lowered, *, has_adjoint: bool = False) -> Evaluator:
    if lowered.program is None:
        return Evaluator(evaluator(lowered), evaluator_adjoint(lowered) if has_adjoint else 0, 0)
    return Evaluator(
        evaluate=address_of(evaluate),
        pull_back=address_of(pull_back) if has_adjoint else 0,
        context=Context(partial(new_machine, lowered.program, has_adjoint)),
    )


def new_group_evaluator(lowered: Lowered, varying_slots: Integers) -> GroupEvaluator:
    """The evaluator for a group of particles, which have their own values in these slots."""
    if lowered.program is None:
        return GroupEvaluator(group_evaluator(lowered), 0)

    def record() -> ByParticle:
        evaluate, _, context = new_evaluator(lowered)
        return ByParticle(
            evaluate, context, np.zeros(lowered.width), np.zeros(len(lowered.trees)), varying_slots
        )

    return GroupEvaluator(address_of(evaluate_by_particle), Context(record))
