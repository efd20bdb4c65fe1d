# The shipped model "inpainting". Run pretraining.yaml first.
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
                  size: 16
                  shifts: 3
                  moving: true
              shrinkage: {class_path: torchcs.thresholds.Power}
              rule:
                class_path: torchcs.thresholds.Falling
                init_args: {start: 0.6, end: 0.05, iterations: 24, margin: 0.4}
              keep_mean: true
          momentum: 0.75
          trust: 0.8
          stop: {iterations: 24}
  initial: runs/pretraining/last.ckpt
  learn: [momentum, lam, n, trust]
  per_iteration: true
  lr: 0.0015
  matrix_lr: 0.002
data:
  class_path: torchcs.training.Pictures
  init_args:
    folder: data/train400
    validation: 40
    crop: 64
    zoom: 1.5
    sensing:
      class_path: torchcs.training.Pixels
      init_args:
        ratio: [0.1, 0.15, 0.2, 0.2, 0.3, 0.4, 0.4, 0.4, 0.5, 0.5, 0.6, 0.75, 0.9]
        strokes: 0.12
    noise: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3, 8, 20]
    batch_size: 3
    steps: 1000
trainer:
  max_epochs: 10
  precision: bf16-mixed
  limit_val_batches: 10
  default_root_dir: runs/inpainting
