# Uno card corners in four disjoint shards, each labelled only for 3 shared classes and 3 of its own.
base: demo
generate: {}
datasets:
  main: {path: null}
partition: {shared: 3, images: shards, labels: own, calibration: 0.1, holdout: 0.1}
model: {anchor_size: 2}
train: {epoch_images: 2400, flip: 0.0, zoom: 0.2, shift: 0.1, brightness: 0.2}
experts:
  "*": {classes: 3, epochs: 8}
report: {title: TGRD on partly labelled Uno cards}
