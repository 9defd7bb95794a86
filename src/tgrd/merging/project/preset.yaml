# How a merge differs from the paper's preset, outside its own section: settings.py has that one's defaults.
partition: {shared: [], images: all, calibration: 0.1}
train:
  optimizer: adamw
  lr: 0.001
  weight_decay: 0.0
  clip: 10
  warmup_steps: 20
  schedule: cosine
  ema: 0.99
  flip: 0.0  # a mirror image can be another class: digits, letters, left and right
  zoom: 0.3
  shift: 0.1
  brightness: 0.2
  families: {}
label: {scales: [0.75, 0.875, 1.0, 1.125, 1.25]}
idtd: {fit_images: 200, eval_images: 200}
report: {title: Merged detector}
