# The truth is Kuramoto-Sivashinsky, read with noise at a quarter of its sites. The emulator has learnt an imperfect
# model offline, and is then fine-tuned through the filter on those readings alone, while Q is learnt.
#   python examples/emulator/study.py --out runs/emulator                  # the whole comparison, with a figure
#   torchassim train examples/emulator/study.yaml --out runs/fine_tuning   # the fine-tuning alone
seed: 0
data:
  simulate:
    cycles: 2000
    truth: {dynamics: {type: KuramotoSivashinsky}, model_error: null}
model:
  dynamics:
    type: Emulator
    field: {type: Field, shape: 128, periodic: true}
    network:
      type: offline.pretrained    # from offline.py, beside this file
      teacher: {type: KuramotoSivashinsky, advection: 0.8, diffusion: 1.1}
  operator:
    type: Selection
    indices: [0, 4, 8, 12, 16, 20, 24, 28, 32, 36, 40, 44, 48, 52, 56, 60,
              64, 68, 72, 76, 80, 84, 88, 92, 96, 100, 104, 108, 112, 116, 120, 124]
  initial: climatology
  model_error: {type: Matern, variance: {trained: 0.02}, length: 1, smoothness: 2.5}
  observation_error: {type: Diagonal, variance: 0.25}
filter:
  members: 40
  taper: {type: GaspariCohn, half_width: 14}
  inflation: 1.02
run: {replicates: 8, burn_in: 100, dtype: float32, threads: 1}    # eight independent records, trained on side by side
train:
  epochs: 5
  window: 8
  burn_in: 100
  validation: 0.15
  test: 0.2
  optimizer: {type: offline.adam, lr: 0.003, lr_of_q: 0.04}
  scheduler: {type: torch.optim.lr_scheduler.ExponentialLR, gamma: 0.45}
