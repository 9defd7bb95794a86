# American Sign Language Letters: 10 + 4 × 4 classes, with an ImageNet backbone, for two CPU cores.
base: demo
generate: {}
datasets:
  main: {path: null}
partition: {shared: 10}
model: {backbone: "timm:tf_efficientnet_lite0", norm: batch, frozen_stride: 8}
train: {image_size: [128, 128], lr: 0.001, zoom: 0.2, shift: 0.1, brightness: 0.2}
experts:
  "*": {classes: 4, epochs: 6, weights: models/pretrained/hub}
carriers:
  "*": {epochs: 6, weights: models/pretrained/hub}
progressive: {epochs: 2}
reciprocal: {epochs: 4}
report: {title: TGRD on American Sign Language letters}
