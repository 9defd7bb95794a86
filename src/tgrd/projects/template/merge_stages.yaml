# The stages of a merge's project. `projects/merge_pipeline.py` adds those that it shares with pipeline.yaml.

  expert:
    foreach: ${experts}
    do:
      cmd: python src/stage.py merge_member experts ${key}
      params: ["experts.${key}", merge.resize, train.image_size@LEARN_PARAMS@]
      deps: ["${item.weights}"@LEARN_DEPS@, src/tgrd/stages/merge_member.py, @CODE@]
      outs: ["models/experts/${key}.safetensors",
             "reports/curves/experts/${key}.csv": {cache: false}]

  carrier:
    foreach: ${carriers}
    do:
      cmd: python src/stage.py merge_member carriers ${key}
      params: ["carriers.${key}", merge.resize, train.image_size]
      deps: ["${item.weights}", src/tgrd/stages/merge_member.py, @CODE@]
      outs: ["models/carriers/step0/${key}.safetensors",
             "reports/curves/carriers/step0/${key}.csv": {cache: false}]

  merge_plan:
    cmd: python src/stage.py merge_plan
    params: [merge, experts, label, train]
    deps: [@IMPORTED@, models/carriers/step0/merged.safetensors,
           data/partition, data/labels/train.npz, src/tgrd/stages/merge_plan.py, @CODE@]
    outs: [reports/merge_plan.json: {cache: false}, reports/merge_plan.txt: {cache: false}]

  merge:
    cmd: python src/stage.py merge
    params: [merge, experts, label, train, seed]
    deps: [reports/merge_plan.json, models/experts, models/carriers/step0/merged.safetensors,
           data/partition/train.npz, data/labels/train.npz, src/tgrd/stages/merge.py, @CODE@]
    outs: ["models/carriers/step${progressive.steps[-1].k}/merged.safetensors",
           "reports/curves/carriers/step${progressive.steps[-1].k}/merged.csv": {cache: false}]

  check:
    cmd: python src/stage.py check
    params: [experts, label.threshold]
    deps: ["models/carriers/step${progressive.steps[-1].k}/merged.safetensors", reports/merge_plan.json,
           models/experts, data/partition/val.npz, src/tgrd/stages/check.py, @CODE@,
           src/tgrd/evaluation, src/tgrd/reporting]
    outs: [@MODELS@, merge.html: {cache: false}, merge.json: {cache: false}]

  join:
    cmd: python src/stage.py join
    params: [merge, experts, train]
    deps: [@FILES@,
           src/tgrd/stages/join.py, @CODE@,
           src/tgrd/evaluation, src/tgrd/reporting]
    outs: [@MODELS@, merge.html: {cache: false}, merge.json: {cache: false},
           reports/merge_plan.json: {cache: false}, reports/merge_plan.txt: {cache: false}]
