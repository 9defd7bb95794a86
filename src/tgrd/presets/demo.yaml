# The paper's society at a size for two CPU cores, on drawn shapes.
generate:
  main: {train: 3200, val: 400, size: 96, forms: 10, colours: 8, seed: 0}
datasets:
  main: {path: data/generated/main}
model: {backbone: small, norm: batch, frozen_stride: 0, width: 64, head_depth: 1, strides: [8, 16, 32]}
train:
  image_size: [96, 96]
  batch_size: 8
  optimizer: adamw
  lr: 0.003
  weight_decay: 0.01
  clip: 10
  warmup_steps: 30
  schedule: cosine
  families: {}
experts:
  "*": {epochs: 3, weights: models/pretrained/none}
carriers:
  "*": {epochs: 2, weights: models/pretrained/none}
idtd: {fit_images: 200, eval_images: 200, batch_size: 32}
progressive: {epochs: 1}
reciprocal: {epochs: 2}
evaluate: {batch_size: 32}
report: {title: TGRD on drawn shapes}
