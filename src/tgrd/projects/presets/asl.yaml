# American Sign Language Letters: 10 + 4 × 4 classes, with an ImageNet backbone, for two CPU cores.
base: small
recipe: recommended
partition: {shared: 10}
# A hand spans a third of the image or more, so one coarse level does.
model:
  backbone: "timm:resnet18.a1_in1k"
  frozen_stride: 8
  strides: [16]
  anchor_size: 3.2
  anchor_scales: [0.75, 1.0, 1.3]
train:
  zoom: 0.2
  shift: 0.1
  brightness: 0.2
  families: {faster_rcnn: {lr: 0.0004}}  # its wide linear layers have no norm
experts:
  "*": {classes: 4, epochs: 8, weights: models/pretrained/hub}
  t1: {model: {variant: v2}}  # RetinaNet learns much sooner with norms in its head
  t3: {epochs: 10, model: {box_head_width: 1024, anchor_ratios: [0.6, 1.0, 1.6], roi_samples: 24}}
carriers:
  "*": {epochs: 4, weights: models/pretrained/hub}
  retinanet: {model: {variant: v2}}
  faster_rcnn: null  # a second carrier would add two thirds to the time
progressive: {epochs: 1.25}
reciprocal: {epochs: 5}
report: {title: TGRD on American Sign Language letters}
