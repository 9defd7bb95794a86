# The demo's stages at the least size. It learns next to nothing, and is for tests.
base: small
runtime: {threads: 1}
generate:
  main: {train: 32, val: 8, size: 64, forms: 3, colours: 2, seed: 0}
datasets:
  main: {path: data/generated/main}
partition: {shared: 2}
model: {width: 32}
train: {image_size: [64, 64], batch_size: 4, warmup_steps: 2}
experts:
  "*": {classes: 1, epochs: 1}
carriers:
  "*": {epochs: 1}
idtd: {fit_images: 8, eval_images: 8}
progressive: {epochs: 0.5}
reciprocal: {epochs: 0.5}
evaluate: {score_threshold: 0.0, samples: 2}
report: {title: TGRD smoke test}
