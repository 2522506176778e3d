"""The bootstrap particle filter, in compiled code (Gordon, Salmond and Smith 1993).

Every particle starts from the initial state. Then, from each stop to the next:

1. *Propagate.* The solver simulates each particle on from its parent (`moving.py`).
2. *Weigh.* If the stop has a row of data, a particle's weight is the density of that row given the
   particle. The mean weight estimates p(row | rows before) (`weighing.py`).
3. *Resample.* Each new particle picks a parent, with a chance in proportion to the weights
   (`resampling.py`).

The product of the mean weights is an unbiased estimate of the likelihood. Its log, which is what is
returned, is not unbiased. Resampling is systematic, and happens at every row.

As in sequential quasi-Monte Carlo (Gerber and Chopin 2015), the particles are sorted before resampling,
and neighbours then get levels that lie far apart (`solvers/groups/levels.py`). They are sorted only by
what they predict for the row, where that paper follows a Hilbert curve through the whole state.

A particle that reaches a negative or undefined rate is *lost*. It gets the weight 0, as if the data
had ruled it out, and so the particles are resampled at that stop even if it has no row.

The first two steps take the particles in groups. Each group has its own random numbers, so threads can
share the groups out in any way without changing the result (`running.py`). Under iterated filtering each
particle also has its own values of the estimated parameters, which take a random step at each row
(`perturbing.py`).
"""
