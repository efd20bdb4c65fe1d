# A small learned inpainting model, trained in about a minute on the bundled photographs.
version: 1
model:
  solver:
    class_path: torchcs.solvers.Inertial
    init_args:
      prior:
        class_path: torchcs.solvers.LearnedPrior
        init_args: {layers: 6, channels: 12, width: 16, neurons: 32}
      stop: {iterations: 6}
  learn: [momentum, lam, n]
  per_iteration: true
  lr: 0.01
data:
  class_path: torchcs.training.Pictures
  init_args:
    sensing:
      class_path: torchcs.training.Pixels
      init_args: {ratio: [0.2, 0.4, 0.6]}
    steps: 100
trainer:
  max_epochs: 5
  default_root_dir: runs/first
