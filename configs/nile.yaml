# The level of the Nile as a random walk, seen through a noisy gauge. Neither variance is known.
# The flows at Aswan, 1871-1970, are from Cobb (1978) by way of statsmodels, and are in the public domain.
seed: 1
data:
  observations: nile.csv
model:
  dynamics: {type: AR1, coefficient: 1}
  initial: {mean: 1100, covariance: {type: Diagonal, variance: 1e5}}
  model_error: {type: Diagonal, variance: {prior: LogNormal, median: 2981, scale: 1.5}}
  observation_error: {type: Diagonal, variance: {prior: LogNormal, median: 2981, scale: 1.5}}
filter:
  members: 400
  learners: [{type: Particles}]
run: {forecast: 10}
