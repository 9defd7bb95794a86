# Changes to the paper's recipe, chosen on Uno cards at 800 steps, on training images that no model trained on.
progressive:
  schedule: continuous
  grow: at_once
  turns: equal_shares
  teachers: visited
  afd: {weight: 1.0, decay: none, foreground: 10.0, adaptors: fitted}
control:  # each one's own best of the same settings
  avg_fpn: {weight: 2.0, decay: linear, foreground: 10.0, adaptors: fitted}
  together: {weight: 2.0, decay: linear, foreground: 10.0, adaptors: fitted}
reciprocal: {carrier_classes: lacking}
