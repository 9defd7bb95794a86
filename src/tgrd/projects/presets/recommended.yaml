# Changes to the paper's recipe, chosen on held-out training images by benchmarks/recipe_search.py.
progressive:
  schedule: continuous
  grow: at_once
  afd: {weight: 1.0, decay: linear, foreground: 10.0, adaptors: fitted}
control:  # its own best of the same settings
  avg_fpn: {weight: 1.0, decay: none, foreground: 10.0, adaptors: fitted}
reciprocal: {lambda_glob: 0.0}  # the carrier's term cost the experts AP on their own classes
