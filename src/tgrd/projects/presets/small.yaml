# The small models and short schedule that the presets for a CPU build on.
model:
  backbone: small
  norm: batch
  frozen_stride: 0
  width: 64
  head_depth: 1
  strides: [8, 16, 32]
  anchor_size: 4
  anchor_scales: [1.0]
  anchor_ratios: [1.0]
  level_reach: 4
  bins: 8
  train_proposals: 64
  test_proposals: 32
  rpn_samples: 64
  roi_samples: 32
  box_head_width: 256
train:
  image_size: [96, 96]
  batch_size: 8
  optimizer: adamw
  lr: 0.0015
  weight_decay: 0.01
  clip: 10
  warmup_steps: 30
  schedule: cosine
  families: {}
experts:
  "*": {epochs: 1, weights: models/pretrained/none}
carriers:
  "*": {epochs: 0.5, weights: models/pretrained/none}
idtd: {fit_images: 200, eval_images: 200, batch_size: 32}
evaluate: {batch_size: 32}
