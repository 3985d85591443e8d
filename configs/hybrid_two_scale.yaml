# The truth is two-scale Lorenz-96. The model has only the slow variables, and a network for what the fast ones do to
# them. It sees nothing but noisy observations of the slow variables.
#   torchassim train hybrid_two_scale --out runs/hybrid
seed: 1
data:
  simulate:
    cycles: 400
    truth: {dynamics: {type: TwoScaleLorenz96}}
model:
  dynamics:
    type: Hybrid
    physics: {type: Lorenz96, size: 8, forcing: 20, interval: 0.05, step: 0.025}
    network: {type: LocalNetwork, width: 16, scale: 5}
  initial: climatology
  model_error: {type: Diagonal, variance: {trained: 0.3}}
  observation_error: {type: Diagonal, variance: 0.5}
filter:
  members: 50
run: {replicates: 12, burn_in: 20, threads: 1}    # twelve independent records, trained on side by side
train:
  epochs: 8
  window: 5
  burn_in: 20
  test: 0.25
  optimizer: {type: torch.optim.Adam, lr: 0.03}
  scheduler: {type: torch.optim.lr_scheduler.CosineAnnealingLR, T_max: 8}
