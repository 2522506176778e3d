"""SIR in rebop, by its fastest route from Python: mass action, stored densely."""

import json
import sys

import rebop

for line in sys.stdin:
    request = json.loads(line)
    size, first = request["size"], request["first"]
    model = rebop.Gillespie()
    model.add_reaction(request["beta"] / size, ["S", "I"], ["I", "I"])
    model.add_reaction(request["gamma"], ["I"], ["R"])
    events = 0
    for seed in range(request["paths"]):
        start = {"S": size - first, "I": first}
        path = model.run(
            start, tmax=request["end"], nb_steps=request["end"], rng=seed, sparse=False
        )
        events += size - first - int(path.S[-1]) + int(path.R[-1])
    print(json.dumps(events), flush=True)
