# One case among a thousand people, as an ODE.
model: sir
population: 1000
time: {end: 300}
initial: {I: 1}
parameters: {beta: 0.3, gamma: 0.2}
seed: 1
