stages:
  dataset:
    foreach: ${datasets}
    do:
      cmd: python src/stage.py dataset ${key}
      params: ['datasets.${key}']
      deps: ['${item.path}', src/tgrd/stages/dataset.py, src/tgrd/readers, src/tgrd/data, src/tgrd/config, src/tgrd/common]
      outs: ['data/datasets/${key}']
      desc: reading ${key}
  partition:
    cmd: python src/stage.py partition
    params: [datasets, partition, experts, carriers]
    deps: [data/datasets, src/tgrd/stages/partition.py, src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: [data/partition]
    desc: joining the datasets
  label:
    desc: labelling, if anything will train
    cmd: python src/stage.py merge_step label
    params: [merge.method, merge.student, merge.resize, experts, carriers, merge.compute, merge.improve, label, train.image_size]
    deps: ['${experts.first.weights}', '${experts.second.weights}', data/partition, src/tgrd]
    outs: [data/labels/merge.npz, data/labels/preview.jpg, data/labels/train.json, data/labels/thresholds.json]
  merge_plan:
    desc: planning
    cmd: python src/stage.py merge_step plan
    params: [merge, experts, carriers, label, train]
    deps: ['${experts.first.weights}', '${experts.second.weights}', data/partition, data/labels/merge.npz, src/tgrd]
    outs:
    - {reports/merge_plan.json: {cache: false}}
    - {reports/merge_plan.txt: {cache: false}}
    - {reports/merge_seconds.json: {cache: false}}
  merge:
    desc: merging
    cmd: python src/stage.py merge train
    params: [merge, experts, carriers, label, train, seed]
    deps:
    - ${experts.first.weights}
    - ${experts.second.weights}
    - reports/merge_plan.json
    - data/partition/train.npz
    - data/labels/merge.npz
    - src/tgrd
    outs: ['models/carriers/step${progressive.steps[-1].k}/merged.safetensors', reports/merge_candidates.json]
    plots: ['reports/curves/carriers/step${progressive.steps[-1].k}/merged.csv': {cache: false, x: step, y: total}]
  check:
    desc: checking
    cmd: python src/stage.py merge_step check
    params: [merge.resize, merge.background, experts, label.threshold, train.image_size]
    deps:
    - ${experts.first.weights}
    - ${experts.second.weights}
    - models/carriers/step${progressive.steps[-1].k}/merged.safetensors
    - reports/merge_plan.json
    - reports/merge_candidates.json
    - data/partition/val.npz
    - src/tgrd
    outs: [merged.safetensors, merged.pt, merge.html: {cache: false}, merge.json: {cache: false}]
  expert:
    foreach: ${experts}
    do:
      cmd: python src/stage.py merge expert ${key}
      params: ['experts.${key}', carriers, merge.resize, merge.learn, merge.epochs, merge.background, label, train, seed]
      deps: ['${experts.first.weights}', '${experts.second.weights}', data/partition/train.npz, src/tgrd]
      outs: ['models/experts/${key}.safetensors']
      plots: ['reports/curves/experts/${key}.csv': {cache: false, x: step, y: total}]
  carrier:
    foreach: ${carriers}
    do:
      cmd: python src/stage.py merge_step carrier
      params: ['carriers.${key}', experts, merge.resize, train.image_size]
      deps: ['${experts.first.weights}', '${experts.second.weights}', src/tgrd]
      outs: ['models/carriers/step0/${key}.safetensors']
      plots: ['reports/curves/carriers/step0/${key}.csv': {cache: false, x: step, y: total}]
  label_all:
    cmd: python src/stage.py merge_step label_all
    params: [merge.resize, experts, label, train.image_size]
    deps: ['${experts.first.weights}', '${experts.second.weights}', data/partition, data/labels/merge.npz, src/tgrd]
    outs: [data/labels/train.npz, data/labels/val.npz, data/labels/holdout.npz]
  evaluate:
    foreach:
      experts: [experts, experts]
      carriers: [carriers, experts]
      controls: [carriers, control]
      reciprocal: [carriers, experts]
    do:
      cmd: python src/stage.py evaluate ${key} merge
      params: [evaluate, '${item[0]}', '${item[1]}']
      deps:
      - models/${key}
      - data/labels/${evaluate.split}.npz
      - src/tgrd/stages/evaluate.py
      - src/tgrd/evaluation
      - src/tgrd/detectors
      - src/tgrd/runtime
      - src/tgrd/data
      - src/tgrd/config
      - src/tgrd/common
      outs: ['reports/evaluation/${key}.json': {cache: false}]
  idtd:
    cmd: python src/stage.py idtd
    params: [idtd, carriers, train.image_size]
    deps:
    - data/partition/society.json
    - data/partition/shared.npz
    - models/experts
    - models/carriers/step0
    - src/tgrd/stages/idtd.py
    - src/tgrd/method
    - src/tgrd/detectors
    - src/tgrd/runtime
    - src/tgrd/data
    - src/tgrd/config
    - src/tgrd/common
    outs: [reports/idtd.json: {cache: false}]
  plan:
    cmd: python src/stage.py plan
    params: [plan, idtd, carriers, seed]
    deps: [reports/idtd.json, src/tgrd/stages/plan.py, src/tgrd/method, src/tgrd/config, src/tgrd/common]
    outs: [data/plans, reports/plan.json: {cache: false}]
  control:
    matrix: {carrier: '${carriers}', kind: '${control}'}
    cmd: python src/stage.py control ${item.carrier} ${item.kind}
    params: ['control.${item.kind}', progressive.epochs, progressive.train, train, seed]
    deps:
    - models/carriers/step0/${item.carrier}.safetensors
    - models/experts
    - data/labels/train.npz
    - data/partition/holdings.npz
    - data/partition/society.json
    - src/tgrd/stages/control.py
    - src/tgrd/method
    - src/tgrd/training
    - src/tgrd/detectors
    - src/tgrd/runtime
    - src/tgrd/data
    - src/tgrd/config
    - src/tgrd/common
    outs: ['models/controls/${item.carrier}/${item.kind}.safetensors']
    plots: ['reports/curves/controls/${item.carrier}/${item.kind}.csv': {cache: false, x: step, y: total}]
  reciprocal:
    matrix: {carrier: '${carriers}', expert: '${experts}'}
    cmd: python src/stage.py reciprocal ${item.carrier} ${item.expert}
    params: [reciprocal, train, seed]
    deps:
    - models/carriers/step${progressive.steps[-1].k}/${item.carrier}.safetensors
    - models/experts/${item.expert}.safetensors
    - data/labels/train.npz
    - data/partition/holdings.npz
    - data/partition/society.json
    - src/tgrd/stages/reciprocal.py
    - src/tgrd/method
    - src/tgrd/training
    - src/tgrd/detectors
    - src/tgrd/runtime
    - src/tgrd/data
    - src/tgrd/config
    - src/tgrd/common
    outs: ['models/reciprocal/${item.carrier}/${item.expert}.safetensors']
    plots: ['reports/curves/reciprocal/${item.carrier}/${item.expert}.csv': {cache: false, x: step, y: total}]
  report:
    cmd: python src/stage.py report
    params: [report]
    deps:
    - reports/evaluation
    - reports/curves
    - reports/idtd.json
    - reports/plan.json
    - data/partition/society.json
    - data/partition/${evaluate.split}.npz
    - src/tgrd/stages/report.py
    - src/tgrd/reporting
    - src/tgrd/data
    - src/tgrd/config
    - src/tgrd/common
    outs:
    - {reports/metrics/summary.json: {cache: false}}
    - {reports/index.html: {cache: false}}
    - {reports/tables: {cache: false}}
    - {reports/figures: {cache: false}}
    - {reports/losses: {cache: false}}
metrics: [merge.json, reports/metrics/summary.json]
