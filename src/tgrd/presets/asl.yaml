# American Sign Language Letters: 10 + 4 × 4 classes, with an ImageNet backbone, for two CPU cores.
base: demo
recipe: recommended
generate: {}
datasets:
  main: {path: null}
partition: {shared: 10}
# A hand spans a third of the image or more, so one coarse level does.
model:
  backbone: "timm:tf_efficientnet_lite0"
  frozen_stride: 8
  strides: [16]
  anchor_size: 3.2
  anchor_scales: [0.75, 1.0, 1.3]
train: {zoom: 0.2, shift: 0.1, brightness: 0.2}
experts:
  "*": {classes: 4, epochs: 5, weights: models/pretrained/hub}
  t1: {model: {variant: v2}}  # RetinaNet learns much sooner with norms in its head
carriers:
  "*": {epochs: 4, weights: models/pretrained/hub}
  retinanet: {model: {variant: v2}}
  faster_rcnn: null  # a second carrier would double the time
progressive: {epochs: 1.25}
reciprocal: {epochs: 3.5}
report: {title: TGRD on American Sign Language letters}
