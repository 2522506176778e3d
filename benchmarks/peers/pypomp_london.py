"""Measles in London, by the model that pypomp ships: vectorised, with approximate draws in 32 bits."""

import json
import sys

import jax
from pypomp.core.parameters import PompParameters
from pypomp.models.measles.uk_measles import UKMeasles

published = PompParameters(UKMeasles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976})
model = UKMeasles.pomp("London", published, model="001")
for line in sys.stdin:
    request = json.loads(line)
    model.pfilter(J=request["particles"], reps=request["repeats"], key=jax.random.key(1))
    print(json.dumps(model.results_history[-1].logLiks.values.ravel().tolist()), flush=True)
