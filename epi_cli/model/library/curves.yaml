# No epidemic at all, for series that `observe` compares with curves in time, such as shares of lineages.
compartments: [Nobody]
transitions:
  nothing: {to: Nobody, rate: 0}
by: {Nobody: []}
