# A weight for each of SAITA's sub-bands, on spread-spectrum measurements of small crops.
version: 1
model:
  solver: saita
  iterations: 48
  learn: [weights]
  per_band: true
  gradient: checkpointed
  lr: 0.1
data:
  class_path: torchcs.training.Pictures
  init_args:
    crop: 32
    sensing:
      class_path: torchcs.training.Spread
      init_args: {ratio: 0.3}
    steps: 50
trainer:
  max_epochs: 2
  default_root_dir: runs/saita
