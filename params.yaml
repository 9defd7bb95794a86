# Every key is described in docs/parameters.md of the tgrd repository.
# Change one for an experiment with: dvc exp run -S reciprocal.lambda_glob=0.5
format: 1
seed: 0  # of all that follows the society; each expert and carrier has its own

runtime:  # hardware: changing these reruns nothing
  device: auto
  processes: auto  # per machine; auto is one per GPU
  nodes: 1
  launcher: ""  # with several nodes: srun
  rendezvous: null
  accumulate: 1
  workers: auto
  compile: false
  checkpoint_seconds: 300
  resume_dir: .resume

generate:
  main: {train: 1600, val: 400, size: 64, forms: 4, colours: 3, seed: 0}
datasets:
  main: {path: data/generated/main}

partition:
  shared: 4  # the first so many classes, or a list of names
  images: with_class  # with_class, shards or all
  labels: given  # given; own or none hide labels, to study partial labelling
  holdout: 0.0
  calibration: 0.0
  seed: 0

model:
  backbone: small  # small, a torchvision ResNet, or timm:NAME
  norm: batch
  frozen_stride: 0
  width: 48
  head_depth: 1
  strides: [8, 16]  # null: each family's own
  variant: v1
  norm_eps: 0.00001
  anchor_size: 2.5
  anchor_scales: [1.0]
  anchor_ratios: [1.0]
  level_reach: 4  # FCOS
  bins: 8  # GFL
  train_proposals: 32  # Faster R-CNN, from here on
  test_proposals: 16
  rpn_samples: 64
  roi_samples: 16
  box_head_width: 128

train:
  image_size: [64, 64]  # bounds of the shorter and the longer side
  batch_size: 8  # over all processes
  epoch_images: 1600  # null: an epoch is one pass over the data
  precision: auto
  optimizer: adamw
  lr: 0.0015
  momentum: 0.9
  weight_decay: 0.01
  clip: 10
  warmup_steps: 30
  schedule: cosine  # step or cosine
  milestones: [0.666667, 0.916667]
  ema: 0.0
  flip: 0.5
  zoom: 0.0
  shift: 0.0
  brightness: 0.0
  families: {}

# weights: a file, or models/pretrained/hub to download ImageNet weights, or models/pretrained/none
experts:
  t1: {family: retinanet, classes: 2, epochs: 5, seed: 0, weights: models/pretrained/none}
  t2: {family: fcos, classes: 2, epochs: 5, seed: 0, weights: models/pretrained/none}
  t3: {family: faster_rcnn, classes: 2, epochs: 5, seed: 0, weights: models/pretrained/none}
  t4: {family: gfl, classes: 2, epochs: 5, seed: 0, weights: models/pretrained/none}
carriers:
  retinanet: {family: retinanet, epochs: 2, seed: 0, weights: models/pretrained/none}
  faster_rcnn: {family: faster_rcnn, epochs: 2, seed: 0, weights: models/pretrained/none}

label:  # used only where the labels have gaps
  method: calibrated  # calibrated, plain or none
  threshold: 0.4
  scales: [0.875, 1.0, 1.125]
  least_boxes: 20  # a class with fewer true or sure boxes is not taught as background
  exclusive: []  # groups of classes that never share a box, or all

idtd:
  fit_images: 200
  eval_images: 200
  batch_size: 32
  fit: closed_form  # closed_form or gradient
  ridge: 0.0001
  steps: 2000
  lr: 0.01
  seed: 0

plan:
  order: greedy  # greedy, cheapest, reverse, random, replan, or a list of the experts

progressive:
  steps: [{k: 1, prev: 0}, {k: 2, prev: 1}, {k: 3, prev: 2}, {k: 4, prev: 3}]  # one per expert
  epochs: 0.6  # per step; a control gets this times the number of experts
  schedule: continuous  # restart or continuous
  grow: at_once  # stepwise, or at_once for all classes and data from the first step
  turns: equal_shares  # of a continuous schedule: equal_steps, or equal_shares of the distillation
  teachers: visited  # current, or visited to keep the earlier experts teaching
  afd: {weight: 1.0, decay: none, foreground: 10.0, adaptors: fitted}
  train: {}  # keys of `train` for the steps and the controls

control:
  avg_fpn: {weight: 2.0, decay: linear, foreground: 10.0, adaptors: fitted}
  joint: {}
  together: {weight: 2.0, decay: linear, foreground: 10.0, adaptors: fitted}

reciprocal:
  epochs: 1.25
  lambda_exp: 1.0
  lambda_glob: 1.0
  sigmoid_weight: 1.0
  softmax_weight: 0.5
  temperature: 3.0
  adaptors: fitted  # fitted or identity
  carrier_classes: lacking  # all, or lacking for only those that the expert does not know
  train: {}

evaluate:
  split: val  # val or holdout
  score_threshold: 0.05
  max_detections: 100
  batch_size: 32
  evaluator: hotcoco  # hotcoco or pycocotools
  samples: 6

report:
  title: TGRD on drawn shapes
  published: false  # show the paper's COCO figures beside the measured ones
