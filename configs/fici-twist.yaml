# The shipped model "fici-twist-20": α, β, Γ and λ_P for each of 20 iterations on 8×8 DCT blocks.
# Point data.folder at the 400 training crops.
version: 1
model:
  solver:
    class_path: torchcs.solvers.TwIST
    init_args:
      prior:
        class_path: torchcs.solvers.Prior
        init_args:
          transform:
            class_path: torchcs.transforms.Blocks
            init_args:
              transform: {class_path: torchcs.transforms.DCT}
              size: 8
          rule:
            class_path: torchcs.thresholds.FICI
            # From the papers' Γ = 1.1 and λ_P = 1.2e-4, training ends in a poorer minimum.
            init_args: {gamma: 1.8, floor: 0.012}
      alpha: 1.5
      beta: 1.9
      safeguard: false
      stop: {iterations: 20}
  learn: [alpha, beta, gamma, floor]
  per_iteration: true
  lr: 0.08
data:
  class_path: torchcs.training.Pictures
  init_args:
    folder: data/train400
    validation: 40
    crop: 32
    batch_size: 8
    steps: 100
trainer:
  max_epochs: 3
  limit_val_batches: 10
  default_root_dir: runs/fici-twist
