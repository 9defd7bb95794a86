# Uno card corners in four disjoint shards, each labelled only for 3 shared classes and 3 of its own.
base: small
recipe: recommended
partition: {shared: 3, images: shards, labels: own, calibration: 0.1, holdout: 0.1}
# Every object is 13 to 32 pixels wide, so one level does.
model: {width: 48, strides: [8], anchor_size: 2.6, anchor_scales: [0.8, 1.0, 1.3]}
train: {image_size: [128, 128], epoch_images: 2400, lr: 0.002, warmup_steps: 20, flip: 0.0, zoom: 0.2, shift: 0.1, brightness: 0.2}
experts:
  "*": {classes: 3, epochs: 8, train: {warmup_steps: 200}}
carriers:
  "*": {epochs: 2, train: {warmup_steps: 200}}
label: {scales: [0.75, 0.875, 1.0, 1.125, 1.25]}
progressive: {epochs: 1}
reciprocal: {epochs: 2}
report: {title: TGRD on partly labelled Uno cards}
