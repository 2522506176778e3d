# The same outbreak by chance: two in three die out early.
extends: sir.yaml
solver: {method: gillespie}
simulate: {replicates: 10000}
