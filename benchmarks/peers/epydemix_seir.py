"""SEIR by age in epydemix, in steps of a day. It answers with the mean number who have recovered."""

import json
import sys

import numpy as np
import pandas as pd
from epydemix import EpiModel
from epydemix.population import Population

for line in sys.stdin:
    request = json.loads(line)
    problem = np.load(request["file"])
    people = problem["people"].ravel()
    population = Population()
    population.add_population(people)
    population.add_contact_matrix(problem["contacts"])
    model = EpiModel(compartments=list("SEIR"))
    model.set_population(population)
    model.add_transition("S", "E", "mediated", (0.04, "I"))
    model.add_transition("E", "I", "spontaneous", 0.4)
    model.add_transition("I", "R", "spontaneous", 0.25)
    start = pd.Timestamp("2020-01-01")
    results = model.run_simulations(
        start_date=start,
        end_date=start + pd.Timedelta(days=request["days"] - 1),
        initial_conditions_dict={"S": people - 10, "I": np.full(len(people), 10)},
        Nsim=request["paths"],
        rng=1,
    )
    recovered = results.get_stacked_compartments()["R_total"][:, -1]
    print(json.dumps(recovered.mean()), flush=True)
