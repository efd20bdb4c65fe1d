# p and q of FIPITA, for 50 iterations on sparse vectors.
version: 1
model:
  solver: fipita
  ndim: 1
  iterations: 50
  learn: [p, q]
  lr: 0.1
  floor: 1.0e-10
  pooled: true
  peak: 1
data:
  class_path: torchcs.training.SparseVectors
  init_args:
    density: 0.15
    steps: 50
trainer:
  max_epochs: 3
  default_root_dir: runs/fipita
