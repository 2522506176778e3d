"""Every compartment is seen at each row, but not who moved where.

Each step has a latent table, whose row sums are the counts before and whose column sums those after.
Given the Dirichlet weights, each compartment's split is Dirichlet-multinomial (`moves.py`).

The tables and the weights hold each other in place, so updating them in turn, as `gibbs` does, crawls.
Under `nuts` they move together, by the surrogate transition method (Liu 2001, section 9.4):

1. `REFRESH` draws each table afresh, by Metropolis and from an importance sample around it.
2. The sampler moves the weights under a smooth approximation to the likelihood with the tables summed out
   (`saddlepoint.py`). That is the value and the gradient that it sees.
3. `FOLLOW` carries the sample to the new weights (`importance.py`). It accepts the move with the new
   ratio of the sample's estimate to the approximation, over the old ratio. That is exact.

A swap of two exits is such a move. Before a trajectory, which would find where the approximation is
poorest, `HOLD` holds the tables' support (`support.py`), and draws a sample of tables with that.

If nearly every move is refused, NUTS turns `is_marginal` off, and updates the weights given the tables.
"""
