# α, β and the threshold of each of 20 iterations of TwIST, on 8×8 DCT blocks.
version: 1
model:
  solver: twist
  block: 8
  iterations: 20
  learn: [alpha, beta, lam]
  per_iteration: true
  lr: 0.05
data:
  class_path: torchcs.training.Pictures
  init_args:
    steps: 100
trainer:
  max_epochs: 3
  default_root_dir: runs/twist
