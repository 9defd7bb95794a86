# Each stage lists the parameters, files and packages that it uses, so a change reruns only what it can affect.
# The `runtime` parameters and the launcher, src/stage.py, are in no list: they only say where a stage runs.
# A training's curve is under `plots`: an uncached file under `outs` would keep the stage out of DVC's run cache.

stages:
  generate:
    foreach: ${generate}
    do:
      cmd: python src/stage.py generate ${key}
      params: ["generate.${key}"]
      deps: [src/tgrd/stages/generate.py, src/tgrd/data, src/tgrd/config, src/tgrd/common]
      outs: ["data/generated/${key}"]

  dataset:
    foreach: ${datasets}
    do:
      cmd: python src/stage.py dataset ${key}
      params: ["datasets.${key}"]
      deps: ["${item.path}",
             src/tgrd/stages/dataset.py, src/tgrd/readers, src/tgrd/data, src/tgrd/config, src/tgrd/common]
      outs: ["data/datasets/${key}"]

  partition:
    cmd: python src/stage.py partition
    params: [datasets, partition, experts, carriers]
    deps: [data/datasets, src/tgrd/stages/partition.py, src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: [data/partition]

  expert:
    foreach: ${experts}
    do:
      cmd: python src/stage.py expert ${key}
      params: ["experts.${key}", model, train]
      deps: ["data/partition/experts/${key}.npz", "${item.weights}", src/tgrd/stages/expert.py, src/tgrd/importing,
             src/tgrd/training, src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data, src/tgrd/config, src/tgrd/common]
      outs: ["models/experts/${key}.safetensors"]
      plots: ["reports/curves/experts/${key}.csv": {cache: false, x: step, y: total}]

  carrier:
    foreach: ${carriers}
    do:
      cmd: python src/stage.py carrier ${key}
      params: ["carriers.${key}", model, train]
      deps: [data/partition/shared.npz, "${item.weights}", src/tgrd/stages/carrier.py, src/tgrd/importing,
             src/tgrd/training, src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data, src/tgrd/config, src/tgrd/common]
      outs: ["models/carriers/step0/${key}.safetensors"]
      plots: ["reports/curves/carriers/step0/${key}.csv": {cache: false, x: step, y: total}]

  label:
    cmd: python src/stage.py label
    params: [label]
    deps: [data/partition, models/experts, src/tgrd/stages/label.py, src/tgrd/labelling, src/tgrd/detectors,
           src/tgrd/runtime, src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: [data/labels]

  # `dvc repro` goes through this file in order, so from here the experts are scored before any carrier learns.
  evaluate:
    foreach:  # each group of models, and the two sections that name its members
      experts: [experts, experts]
      carriers: [carriers, experts]
      controls: [carriers, control]
      reciprocal: [carriers, experts]
    do:
      cmd: python src/stage.py evaluate ${key}
      params: [evaluate, "${item[0]}", "${item[1]}"]
      deps: ["models/${key}", "data/labels/${evaluate.split}.npz", src/tgrd/stages/evaluate.py, src/tgrd/evaluation,
             src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data, src/tgrd/config, src/tgrd/common]
      outs: ["reports/evaluation/${key}.json": {cache: false}]

  idtd:
    cmd: python src/stage.py idtd
    params: [idtd, carriers, train.image_size]
    deps: [data/partition/society.json, data/partition/shared.npz, models/experts, models/carriers/step0,
           src/tgrd/stages/idtd.py, src/tgrd/method, src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data,
           src/tgrd/config, src/tgrd/common]
    outs: [reports/idtd.json: {cache: false}]

  plan:
    cmd: python src/stage.py plan
    params: [plan, idtd, carriers, seed]
    deps: [reports/idtd.json, src/tgrd/stages/plan.py, src/tgrd/method, src/tgrd/config, src/tgrd/common]
    outs: [data/plans, reports/plan.json: {cache: false}]

  # The order is a result: a step reads the plan to learn its teacher, so it depends on every expert.
  progressive:
    matrix: {carrier: "${carriers}", from: "${progressive.steps}"}
    cmd: python src/stage.py progressive ${item.carrier} ${item.from.k}
    params: [progressive, train, seed]
    deps: ["models/carriers/step${item.from.prev}/${item.carrier}.safetensors", "data/plans/${item.carrier}.json",
           models/experts, data/labels/train.npz, data/partition/holdings.npz, data/partition/shared.npz,
           src/tgrd/stages/progressive.py, src/tgrd/method, src/tgrd/training, src/tgrd/detectors, src/tgrd/runtime,
           src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: ["models/carriers/step${item.from.k}/${item.carrier}.safetensors"]
    plots: ["reports/curves/carriers/step${item.from.k}/${item.carrier}.csv": {cache: false, x: step, y: total}]

  fidelity:
    cmd: python src/stage.py fidelity
    params: [idtd, carriers, train.image_size]
    deps: [data/partition/society.json, data/partition/shared.npz, models/experts, models/carriers, reports/idtd.json,
           src/tgrd/stages/fidelity.py, src/tgrd/method, src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data,
           src/tgrd/config, src/tgrd/common]
    outs: [reports/fidelity.json: {cache: false}]

  control:
    matrix: {carrier: "${carriers}", kind: "${control}"}
    cmd: python src/stage.py control ${item.carrier} ${item.kind}
    params: ["control.${item.kind}", progressive.epochs, progressive.train, train, seed]
    deps: ["models/carriers/step0/${item.carrier}.safetensors", models/experts, data/labels/train.npz,
           data/partition/holdings.npz, data/partition/society.json, src/tgrd/stages/control.py, src/tgrd/method,
           src/tgrd/training, src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: ["models/controls/${item.carrier}/${item.kind}.safetensors"]
    plots: ["reports/curves/controls/${item.carrier}/${item.kind}.csv": {cache: false, x: step, y: total}]

  reciprocal:
    matrix: {carrier: "${carriers}", expert: "${experts}"}
    cmd: python src/stage.py reciprocal ${item.carrier} ${item.expert}
    params: [reciprocal, train, seed]
    deps: ["models/carriers/step${progressive.steps[-1].k}/${item.carrier}.safetensors",
           "models/experts/${item.expert}.safetensors", data/labels/train.npz, data/partition/holdings.npz,
           data/partition/society.json, src/tgrd/stages/reciprocal.py, src/tgrd/method, src/tgrd/training,
           src/tgrd/detectors, src/tgrd/runtime, src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: ["models/reciprocal/${item.carrier}/${item.expert}.safetensors"]
    plots: ["reports/curves/reciprocal/${item.carrier}/${item.expert}.csv": {cache: false, x: step, y: total}]

  report:
    cmd: python src/stage.py report
    params: [report]
    deps: [reports/evaluation, reports/curves, reports/idtd.json, reports/plan.json, reports/fidelity.json,
           data/partition/society.json, "data/partition/${evaluate.split}.npz",
           src/tgrd/stages/report.py, src/tgrd/reporting, src/tgrd/data, src/tgrd/config, src/tgrd/common]
    outs: [reports/metrics/summary.json: {cache: false}, reports/index.html: {cache: false},
           reports/tables: {cache: false}, reports/figures: {cache: false}, reports/losses: {cache: false}]

metrics: [reports/metrics/summary.json]
plots:  # `dvc plots show losses` draws the first five
  - losses-experts: {x: step, y: {reports/losses/experts.csv: loss}, template: src/tgrd/reporting/losses.json}
  - losses-carriers: {x: step, y: {reports/losses/carriers.csv: loss}, template: src/tgrd/reporting/losses.json}
  - losses-progressive: {x: step, y: {reports/losses/progressive.csv: loss}, template: src/tgrd/reporting/losses.json}
  - losses-controls: {x: step, y: {reports/losses/controls.csv: loss}, template: src/tgrd/reporting/losses.json}
  - losses-reciprocal: {x: step, y: {reports/losses/reciprocal.csv: loss}, template: src/tgrd/reporting/losses.json}
  - reports/figures

artifacts:
  experts: {path: models/experts, type: model, desc: The society before the round}
  carriers: {path: models/carriers, type: model, desc: Each carrier at each step; the last knows every class}
  controls: {path: models/controls, type: model, desc: The trainings that a trajectory is compared with}
  reciprocal: {path: models/reciprocal, type: model, desc: The society after the round}
