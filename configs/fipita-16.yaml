# The shipped model "fipita-16": a step, threshold, exponent and momentum for each of 16 layers.
version: 1
model:
  solver:
    class_path: torchcs.solvers.FIPITA
    init_args:
      prior:
        class_path: torchcs.solvers.Prior
        init_args:
          shrinkage: {class_path: torchcs.thresholds.Power}
          rule:
            class_path: torchcs.thresholds.Falling
            init_args: {start: 0.2, end: 0.003, iterations: 16}
      precondition: true
      momentum: 0.3
      restart: never
      step: 1.5
      start: zero
      stop: {iterations: 16}
  learn: [step, lam, n, momentum]
  per_iteration: true
  lr: 0.04
  floor: 1.0e-8
  pooled: true
  peak: 1
data:
  class_path: torchcs.training.SparseVectors
  init_args:
    length: 500
    density: 0.125  # denser than the 0.1 it is meant for: rare hard vectors decide the mean error
    validation: 2000
    batch_size: 128
    steps: 250
trainer:
  max_epochs: 2
  default_root_dir: runs/fipita-16
