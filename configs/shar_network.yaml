# SHAR among neighbours on a 200 x 200 lattice. Here beta is a rate per contact.
model: shar
population: 200^2
time: {end: 400}
initial: {A: 10}
parameters: {beta: 0.18, eta: 0.4, phi: 1.3, gamma: 1/8}
solver: {method: network, graph: lattice}
simulate: {replicates: 40}
seed: 1
