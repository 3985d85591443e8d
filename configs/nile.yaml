# The level of the Nile as a random walk. The gauge's error is known; how fast the level wanders is not.
seed: 1
data:
  observations: ../examples/data/nile.csv
model:
  dynamics: {type: AR1, coefficient: 1}
  initial: {mean: 1100, covariance: {type: Diagonal, variance: 1e5}}
  model_error: {type: Diagonal, variance: {prior: LogNormal, median: 3000, scale: 1.5}}
  observation_error: {type: Diagonal, variance: 15099}
filter:
  members: 200
  learners: [{type: Grid}]
