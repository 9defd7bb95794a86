# Every key is described in docs/reference/parameters.md of the tgrd repository.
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
  threads: auto  # on a CPU, a fixed number gives the same models however the stages are started
  compile: false
  checkpoint_seconds: 300
  resume_dir: .resume
  watch_steps: 1000  # how often a training logs its AP on held-out images
  watch_images: 500

generate: {}
datasets:
  main: {path: null}

partition:
  shared: 40  # the first so many classes, or a list of names
  images: with_class  # with_class, shards or all
  labels: given  # given; own or none hide labels, to study partial labelling
  holdout: 0.0
  calibration: 0.0
  seed: 0

model:
  backbone: resnet50  # small, a torchvision ResNet, or timm:NAME
  norm: frozen
  frozen_stride: 4
  width: 256
  head_depth: 4
  strides: null  # null: each family's own
  variant: v1  # v1, v2 or mmdetection
  norm_eps: 0.00001
  anchor_size: null
  anchor_scales: null
  anchor_ratios: [0.5, 1.0, 2.0]
  level_reach: 8  # FCOS
  bins: 17  # GFL
  train_proposals: 2000  # Faster R-CNN, from here on
  test_proposals: 1000
  rpn_samples: 256
  roi_samples: 512
  box_head_width: 1024

train:
  image_size: [800, 1333]  # bounds of the shorter and the longer side
  batch_size: 16  # over all processes
  epoch_images: null  # null: an epoch is one pass over the data
  precision: auto
  optimizer: sgd
  lr: 0.01
  momentum: 0.9
  weight_decay: 0.0001
  bias_lr: 1.0  # factors on lr and weight_decay for biases
  bias_decay: 1.0
  clip: null
  warmup_steps: 500
  warmup_start: 0.001
  schedule: step  # step or cosine
  milestones: [0.666667, 0.916667]
  ema: 0.0
  flip: 0.5
  zoom: 0.0
  shift: 0.0
  brightness: 0.0
  families:
    faster_rcnn: {lr: 0.02}
    fcos: {clip: 35}

# weights: a file, or models/pretrained/hub to download ImageNet weights, or models/pretrained/none
experts:
  t1: {family: retinanet, classes: 10, epochs: 12, seed: 0, weights: models/pretrained/hub}
  t2: {family: fcos, classes: 10, epochs: 12, seed: 0, weights: models/pretrained/hub}
  t3: {family: faster_rcnn, classes: 10, epochs: 12, seed: 0, weights: models/pretrained/hub}
  t4: {family: gfl, classes: 10, epochs: 12, seed: 0, weights: models/pretrained/hub}
carriers:
  retinanet: {family: retinanet, epochs: 12, seed: 0, weights: models/pretrained/hub}
  faster_rcnn: {family: faster_rcnn, epochs: 12, seed: 0, weights: models/pretrained/hub}

label:  # used only where the labels have gaps
  method: calibrated  # calibrated, plain or none
  threshold: 0.4
  scales: [0.875, 1.0, 1.125]
  least_boxes: 20  # a class with fewer true or sure boxes is not taught as background
  exclusive: []  # groups of classes that never share a box, or all

idtd:
  fit_images: 1000
  eval_images: 1000
  batch_size: 8
  fit: closed_form  # closed_form or gradient
  ridge: 0.0001
  steps: 2000
  lr: 0.01
  seed: 0

plan:
  order: greedy  # greedy, cheapest, reverse, random, replan, or a list of the experts

progressive:
  steps: [{k: 1, prev: 0}, {k: 2, prev: 1}, {k: 3, prev: 2}, {k: 4, prev: 3}]  # one per expert
  epochs: 12  # per step; a control gets this times the number of experts
  schedule: restart  # restart or continuous
  grow: stepwise  # stepwise, or at_once for all classes and data from the first step
  turns: equal_steps  # of a continuous schedule: equal_steps, or equal_shares of the distillation
  teachers: current  # current, or visited to keep the earlier experts teaching
  afd: {weight: 1.0, decay: none, foreground: 1.0, adaptors: random}
  train: {}  # keys of `train` for the steps and the controls

control:
  avg_fpn: {weight: 1.0, decay: none, foreground: 1.0, adaptors: random}
  joint: {}
  together: {weight: 2.0, decay: linear, foreground: 10.0, adaptors: fitted}

reciprocal:
  epochs: 12
  lambda_exp: 1.0
  lambda_glob: 1.0
  sigmoid_weight: 1.0
  softmax_weight: 0.5
  temperature: 3.0
  adaptors: fitted  # fitted or identity
  carrier_classes: all  # all, or lacking for only those that the expert does not know
  train: {}

evaluate:
  split: val  # val or holdout
  score_threshold: 0.05
  max_detections: 100
  batch_size: 8
  evaluator: hotcoco  # hotcoco or pycocotools
  samples: 6

report:
  title: TGRD
  published: false  # show the paper's COCO figures beside the measured ones
