# The stages of a merge's dvc.yaml. pipeline.py adds the models' files to the deps, and merged.pt to the outs.

without_data:
  merge_plan:
    desc: planning
    cmd: python src/stage.py merge_step plan
    params: [merge, experts, carriers, train]
    deps: [src/tgrd]
    outs: &plan [reports/merge_plan.json: {cache: false}, reports/merge_plan.txt: {cache: false},
                 reports/merge_seconds.json: {cache: false}]
  join:
    desc: joining
    cmd: python src/stage.py merge_step join
    params: [merge, experts, carriers, train]
    deps: [reports/merge_plan.json, src/tgrd]
    outs: &results [merged.safetensors, merge.html: {cache: false}, merge.json: {cache: false}]

with_data:
  label:
    desc: labelling the images with the models, if needed
    cmd: python src/stage.py merge_step label
    params: [merge.method, merge.student, merge.resize, experts, carriers, merge.compute, merge.improve, label, train.image_size]
    deps: [data/partition, src/tgrd]
    outs: [data/labels/merge.npz, data/labels/preview.jpg, data/labels/train.json, data/labels/thresholds.json]
  merge_plan:
    desc: planning
    cmd: python src/stage.py merge_step plan
    params: [merge, experts, carriers, label, train]
    deps: [data/datasets, data/partition, data/labels/merge.npz, src/tgrd]
    outs: *plan
  merge:
    desc: merging
    cmd: python src/stage.py merge train
    params: [merge, experts, carriers, label, train, seed]
    deps: [reports/merge_plan.json, data/partition/train.npz, data/partition/val.npz, data/labels/merge.npz, src/tgrd]
    outs: ["models/carriers/step${progressive.steps[-1].k}/merged.safetensors", reports/merge_candidates.json]
    plots: ["reports/curves/carriers/step${progressive.steps[-1].k}/merged.csv": &curve {cache: false, x: step, y: total}]
  check:
    desc: checking
    cmd: python src/stage.py merge_step check
    params: [merge.resize, merge.background, experts, label.threshold, train.image_size]
    deps: ["models/carriers/step${progressive.steps[-1].k}/merged.safetensors", reports/merge_plan.json,
           reports/merge_candidates.json, data/partition/val.npz, src/tgrd]
    outs: *results

# `tgrd merge` runs none of these. They give the paper's stages their inputs.
for_the_paper:
  expert:
    foreach: ${experts}
    do:
      cmd: python src/stage.py merge expert ${key}
      params: ["experts.${key}", carriers, merge.resize, merge.learn, merge.epochs, merge.background, label, train, seed]
      deps: [data/partition/train.npz, data/partition/val.npz, src/tgrd]
      outs: ["models/experts/${key}.safetensors"]
      plots: ["reports/curves/experts/${key}.csv": *curve]
  carrier:
    foreach: ${carriers}
    do:
      cmd: python src/stage.py merge_step carrier
      params: ["carriers.${key}", experts, merge.resize, train.image_size]
      deps: [src/tgrd]
      outs: ["models/carriers/step0/${key}.safetensors"]
      plots: ["reports/curves/carriers/step0/${key}.csv": *curve]
  label_all:
    cmd: python src/stage.py merge_step label_all
    params: [merge.resize, experts, label, train.image_size]
    deps: [data/partition, data/labels/merge.npz, src/tgrd]
    outs: [data/labels/train.npz, data/labels/val.npz, data/labels/holdout.npz]

# These are taken from the paper's pipeline, with these changes.
from_the_paper:
  dataset: {do: {desc: "reading ${key}"}}
  partition: {desc: joining the datasets}
  evaluate: {do: {cmd: "python src/stage.py evaluate ${key} merge"}}
