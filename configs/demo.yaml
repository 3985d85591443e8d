# A Lorenz-96 twin whose observation errors are correlated in space. The filter is told neither their
# variance nor their correlation length, and its priors are centred on the wrong values.
seed: 1
data:
  simulate:
    cycles: 400
    truth: {observation_error.variance: 1, observation_error.length: 2}
model:
  dynamics: {type: Lorenz96, size: 40, forcing: 8, interval: 0.05, step: 0.05}
  initial: climatology
  observation_error:
    type: Exponential
    variance: {prior: LogNormal, median: 3, scale: 1}
    length: {prior: LogNormal, median: 0.7, scale: 1}
filter:
  members: 100
  inflation: 1.01
  taper: {type: GaspariCohn, half_width: 10}
  learners: [{type: Laplace}]
run: {burn_in: 50, threads: 1}
