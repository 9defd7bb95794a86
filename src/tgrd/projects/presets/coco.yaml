# The paper's experiment, with the detectors and the training of MMDetection's 1x recipe.
model: {variant: mmdetection}
train:
  families:
    fcos: {warmup_start: 0.333333, bias_lr: 2.0, bias_decay: 0.0}
report: {title: TGRD on COCO 2017, published: true}
