# The shipped model "block-cs". Run pretraining.yaml first.
# Point data.folder at the 400 training crops.
version: 1
model:
  solver:
    class_path: torchcs.solvers.Inertial
    init_args:
      prior:
        class_path: torchcs.solvers.LearnedPrior
        init_args:
          layers: 12
          rule:
            class_path: torchcs.thresholds.Falling
            init_args: {start: 0.3, end: 0.08, iterations: 12, margin: 0.8}
      momentum: 0.4
      trust: 1.2
      stop: {iterations: 12}
      start:
        class_path: torchcs.solvers.Inertial
        init_args:
          prior:
            class_path: torchcs.solvers.Prior
            init_args:
              transform:
                class_path: torchcs.transforms.Blocks
                init_args:
                  transform: {class_path: torchcs.transforms.DCT}
                  size: 8
                  shifts: 3
                  moving: true
              shrinkage: {class_path: torchcs.thresholds.Power}
              rule:
                class_path: torchcs.thresholds.Falling
                init_args: {start: 0.9, end: 0.08, iterations: 30, margin: 0.7}
              keep_mean: true
          momentum: 0.75
          trust: 0.75
          stop: {iterations: 30}
  initial: runs/pretraining/last.ckpt
  learn: [momentum, lam, n, trust]
  per_iteration: true
  lr: 0.003
  matrix_lr: 0.004
data:
  class_path: torchcs.training.Pictures
  init_args:
    folder: data/train400
    validation: 40
    crop: 66
    zoom: 1.5
    sensing:
      class_path: torchcs.training.BlockMatrix
      init_args:
        ratio: [0.05, 0.1, 0.1, 0.15, 0.25, 0.25, 0.35, 0.5]
    noise: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 3, 8]
    batch_size: 2
    steps: 1000
trainer:
  max_epochs: 7
  precision: bf16-mixed
  limit_val_batches: 10
  default_root_dir: runs/block-cs
