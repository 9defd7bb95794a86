# The paper's society at a size for two CPU cores, on drawn shapes. The experts train until they level off.
base: small
recipe: recommended
runtime: {threads: 1, watch_steps: 250, watch_images: 64}  # such small models gain nothing from a second thread
generate:
  main: {train: 1600, val: 400, size: 64, forms: 4, colours: 3, seed: 0}
datasets:
  main: {path: data/generated/main}
partition: {shared: 4}
model: {width: 48, strides: [8, 16], anchor_size: 2.5, train_proposals: 32, test_proposals: 16, roi_samples: 16, box_head_width: 128}
train: {image_size: [64, 64], epoch_images: 1600}
experts:
  "*": {classes: 2, epochs: 5}
carriers:
  "*": {epochs: 2}
progressive: {epochs: 0.6}
reciprocal: {epochs: 1.75}
report: {title: TGRD on drawn shapes}
