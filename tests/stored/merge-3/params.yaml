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
  threads: auto  # on a CPU, a fixed number gives the same models however the stages are started
  compile: false
  checkpoint_seconds: 0
  resume_dir: .resume
  watch_steps: 1000  # how often a training logs its AP on held-out images
  watch_images: 500

generate: {}
datasets:
  squares: {path: INPUTS/squares}
  photos: {path: INPUTS/photos}

partition:
  shared: []  # the first so many classes, or a list of names
  images: all  # with_class, shards or all
  labels: given  # given; own or none hide labels, to study partial labelling
  holdout: 0.0
  calibration: 0.1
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
  image_size: [96, 96]  # bounds of the shorter and the longer side
  batch_size: 4  # over all processes
  epoch_images: null  # null: an epoch is one pass over the data
  precision: fp32
  optimizer: adamw
  lr: 0.001
  momentum: 0.9
  weight_decay: 0.0
  bias_lr: 1.0  # factors on lr and weight_decay for biases
  bias_decay: 1.0
  clip: 10
  warmup_steps: 0
  warmup_start: 0.001
  schedule: cosine  # step or cosine
  milestones: [0.666667, 0.916667]
  ema: 0.99
  flip: 0.0
  zoom: 0.3
  shift: 0.1
  brightness: 0.2
  families: {}

# weights: a file, or models/pretrained/hub to download ImageNet weights, or models/pretrained/none
experts:
  first: {family: import, weights: INPUTS/first.safetensors, classes: [a, unseen]}
  second: {family: import, weights: INPUTS/second.safetensors, classes: [c, d, e]}
  new_classes: {family: import, weights: models/carriers/step0/merged.safetensors, classes: [red, green & <b>, blé], finetune: true}
carriers:
  merged: {family: import, weights: models/experts/first.safetensors}

label:  # used only where the labels have gaps
  method: calibrated  # calibrated, plain or none
  threshold: 0.1
  scales: [1.0]
  least_boxes: 1  # a class with fewer true or sure boxes is not taught as background
  exclusive: []  # groups of classes that never share a box, or all

idtd:
  fit_images: 200
  eval_images: 200
  batch_size: 8
  fit: closed_form  # closed_form or gradient
  ridge: 0.0001
  steps: 2000
  lr: 0.01
  seed: 0

plan:
  order: greedy  # greedy, cheapest, reverse, random, replan, or a list of the experts

progressive:
  steps: [{k: 1, prev: 0}, {k: 2, prev: 1}, {k: 3, prev: 2}]  # one per expert
  epochs: 6.667  # per step; a control gets this times the number of experts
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
  epochs: 6.667
  lambda_exp: 1.0
  lambda_glob: 0.0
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
  batch_size: 8
  evaluator: hotcoco  # hotcoco or pycocotools
  samples: 6

report:
  title: Merged detector
  published: false  # show the paper's COCO figures beside the measured ones
merge:
  method: auto
  student: false
  resize: false
  epochs: null
  branch_compute: 0.6
  compute: null
  background: []
  improve: []
  branch_sizes: [[0.05, 0], [0.05, 1], [0.12, 2]]
  tolerance: 1.0
  held_out: 0.1
  graft:
    passes: 14.0
    steps: [2, 2]
    norm: frozen
    frozen_stride: 0
    mosaic: 0.5
    backgrounds: 0.125
    decoys: 0
    margin: 0.0
    labels: 1.0
    outputs_on_labelled: 0.3
    anchor: 0.0
    new_rows: 1.0
    head: 1.0
    blend: 0.0
    train: {lr: 0.001}
  distil:
    passes: 16.0
    steps: [2, 2]
    norm: frozen
    frozen_stride: 4
    mosaic: 0.5
    backgrounds: 0.125
    decoys: 0
    margin: 0.0
    labels: 0.3
    outputs_on_labelled: 1.0
    anchor: 2.0
    new_rows: 30.0
    head: 2.0
    blend: 0.3
    train: {lr: 0.0001}
  retrain:
    passes: 20.0
    steps: [2, 2]
    norm: batch
    frozen_stride: 0
    mosaic: 0.5
    backgrounds: 0.125
    decoys: 0
    margin: 0.0
    labels: 1.0
    outputs_on_labelled: 0.3
    anchor: 0.0
    new_rows: 3.0
    head: 1.0
    blend: 0.0
    train: {lr: 0.001}
  small:
    passes: 16.0
    steps: [2, 2]
    norm: batch
    frozen_stride: 0
    mosaic: 0.5
    backgrounds: 0.125
    decoys: 96
    margin: 8.0
    labels: 1.0
    outputs_on_labelled: 0.0
    anchor: 0.0
    new_rows: 10.0
    head: 1.0
    blend: 0.0
    train: {lr: 0.001}
  learn:
    passes: 16.0
    steps: [40, 40]
    norm: batch
    frozen_stride: 0
    mosaic: 0.5
    backgrounds: 0.125
    decoys: 96
    margin: 8.0
    labels: 1.0
    outputs_on_labelled: 0.0
    anchor: 0.0
    new_rows: 3.0
    head: 1.0
    blend: 0.0
    train: {lr: 0.001}
