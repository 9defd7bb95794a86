method: auto  # auto, join, graft or distil
student: false  # carriers.merged is a network that was asked for
resize: false  # every model runs at train.image_size, and not at its own
epochs: null  # null: each recipe's own passes, within its least and most steps
branch_compute: 0.6  # the most that a grafted branch may cost, over the larger of the two models
graft:  # a branch learns its donor's outputs
  passes: 14
  steps: [200, 100000]
  outputs_on_labelled: 0.3
  train: {lr: 0.001}
distil:  # one network, which knows more than the images can teach
  passes: 16
  steps: [200, 100000]
  labels: 0.3
  outputs_on_labelled: 1.0
  anchor: 2.0
  frozen_stride: 4
  new_rows: 30.0
  head: 2.0
  blend: 0.3
  train: {lr: 0.0001}
retrain:  # one network, where the images can teach again all that it knows
  passes: 20
  steps: [200, 100000]
  norm: batch
  outputs_on_labelled: 0.3
  new_rows: 3.0
  train: {lr: 0.001}
learn:  # a branch learns from boxes alone
  passes: 20
  steps: [200, 100000]
  norm: batch
  new_rows: 3.0
  train: {lr: 0.001}
