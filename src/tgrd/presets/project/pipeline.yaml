# Each stage lists exactly the parameters, files and source code that it uses, so a change reruns
# only what it can affect. `runtime` is in no list: hardware settings invalidate nothing.

stages:
  generate:
    foreach: ${generate}
    do:
      cmd: python src/stage.py generate ${key}
      params: ["generate.${key}"]
      deps: [
        src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/data/shapes.py, src/tgrd/stages/generate.py,
        src/tgrd/stages/launch.py, src/tgrd/stages/paths.py,
      ]
      outs: ["data/generated/${key}"]

  dataset:
    foreach: ${datasets}
    do:
      cmd: python src/stage.py dataset ${key}
      params: ["datasets.${key}"]
      deps: [
        "${item.path}",
        src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/data/readers, src/tgrd/data/dataset.py,
        src/tgrd/data/images.py, src/tgrd/stages/dataset.py, src/tgrd/stages/launch.py, src/tgrd/stages/paths.py,
      ]
      outs: ["data/datasets/${key}"]

  partition:
    cmd: python src/stage.py partition
    params: [datasets, partition, experts, carriers]
    deps: [
      data/datasets,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/data/dataset.py, src/tgrd/data/joining.py,
      src/tgrd/data/partition.py, src/tgrd/data/society.py, src/tgrd/stages/launch.py,
      src/tgrd/stages/partition.py, src/tgrd/stages/paths.py,
    ]
    outs: [data/partition]

  expert:
    foreach: ${experts}
    do:
      cmd: python src/stage.py expert ${key}
      params: ["experts.${key}", model, train]
      deps: [
        "data/partition/experts/${key}.npz", "${item.weights}",
        src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/importing,
        src/tgrd/training, src/tgrd/data/batch.py, src/tgrd/data/dataset.py, src/tgrd/data/images.py,
        src/tgrd/data/loading.py, src/tgrd/method/objective.py, src/tgrd/stages/code.py,
        src/tgrd/stages/expert.py, src/tgrd/stages/fitting.py, src/tgrd/stages/launch.py,
        src/tgrd/stages/member.py, src/tgrd/stages/paths.py,
      ]
      outs:
        - models/experts/${key}.safetensors
        - reports/curves/experts/${key}.csv: {cache: false}

  carrier:
    foreach: ${carriers}
    do:
      cmd: python src/stage.py carrier ${key}
      params: ["carriers.${key}", model, train]
      deps: [
        data/partition/shared.npz, "${item.weights}",
        src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/importing,
        src/tgrd/training, src/tgrd/data/batch.py, src/tgrd/data/dataset.py, src/tgrd/data/images.py,
        src/tgrd/data/loading.py, src/tgrd/method/objective.py, src/tgrd/stages/carrier.py,
        src/tgrd/stages/code.py, src/tgrd/stages/fitting.py, src/tgrd/stages/launch.py,
        src/tgrd/stages/member.py, src/tgrd/stages/paths.py,
      ]
      outs:
        - models/carriers/step0/${key}.safetensors
        - reports/curves/carriers/step0/${key}.csv: {cache: false}

  label:
    cmd: python src/stage.py label
    params: [label]
    deps: [
      data/partition, models/experts,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/data/batch.py,
      src/tgrd/data/coco_writer.py, src/tgrd/data/dataset.py, src/tgrd/data/detections.py,
      src/tgrd/data/images.py, src/tgrd/data/loading.py, src/tgrd/data/society.py,
      src/tgrd/evaluation/inference.py, src/tgrd/method/calibration.py, src/tgrd/method/contest.py,
      src/tgrd/method/labelling.py, src/tgrd/reporting/drawing.py, src/tgrd/reporting/preview.py,
      src/tgrd/stages/label.py, src/tgrd/stages/launch.py, src/tgrd/stages/paths.py,
    ]
    outs: [data/labels]

  idtd:
    cmd: python src/stage.py idtd
    params: [idtd, carriers, train.image_size]
    deps: [
      data/partition/society.json, data/partition/shared.npz, models/experts, models/carriers/step0,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/data/batch.py,
      src/tgrd/data/dataset.py, src/tgrd/data/images.py, src/tgrd/data/loading.py, src/tgrd/data/society.py,
      src/tgrd/method/alignment.py, src/tgrd/method/idtd.py, src/tgrd/stages/idtd.py, src/tgrd/stages/launch.py,
      src/tgrd/stages/paths.py, src/tgrd/stages/probing.py,
    ]
    outs:
      - reports/idtd.json: {cache: false}

  plan:
    cmd: python src/stage.py plan
    params: [plan, idtd, carriers, seed]
    deps: [
      reports/idtd.json,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/method/planner.py, src/tgrd/stages/launch.py,
      src/tgrd/stages/paths.py, src/tgrd/stages/plan.py,
    ]
    outs:
      - data/plans
      - reports/plan.json: {cache: false}

  # The order is a result: a step reads the plan to learn its teacher, so it depends on every expert.
  progressive:
    matrix:
      carrier: ${carriers}
      from: ${progressive.steps}
    cmd: python src/stage.py progressive ${item.carrier} ${item.from.k}
    params: [progressive, train, seed]
    deps: [
      "models/carriers/step${item.from.prev}/${item.carrier}.safetensors", "data/plans/${item.carrier}.json",
      models/experts, data/labels/train.npz, data/partition/holdings.npz, data/partition/shared.npz,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/training,
      src/tgrd/data/batch.py, src/tgrd/data/dataset.py, src/tgrd/data/images.py, src/tgrd/data/loading.py,
      src/tgrd/data/society.py, src/tgrd/method/alignment.py, src/tgrd/method/idtd.py,
      src/tgrd/method/objective.py, src/tgrd/method/planner.py, src/tgrd/method/progressive.py,
      src/tgrd/method/vocabulary.py, src/tgrd/stages/code.py, src/tgrd/stages/fitting.py,
      src/tgrd/stages/launch.py, src/tgrd/stages/paths.py, src/tgrd/stages/probing.py,
      src/tgrd/stages/progressive.py,
    ]
    outs:
      - models/carriers/step${item.from.k}/${item.carrier}.safetensors
      - reports/curves/carriers/step${item.from.k}/${item.carrier}.csv: {cache: false}

  fidelity:
    cmd: python src/stage.py fidelity
    params: [idtd, carriers, train.image_size]
    deps: [
      data/partition/society.json, data/partition/shared.npz, models/experts, models/carriers, reports/idtd.json,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/data/batch.py,
      src/tgrd/data/dataset.py, src/tgrd/data/images.py, src/tgrd/data/loading.py, src/tgrd/data/society.py,
      src/tgrd/method/alignment.py, src/tgrd/method/idtd.py, src/tgrd/stages/fidelity.py,
      src/tgrd/stages/launch.py, src/tgrd/stages/paths.py, src/tgrd/stages/probing.py,
    ]
    outs:
      - reports/fidelity.json: {cache: false}

  control:
    matrix:
      carrier: ${carriers}
      kind: ${control}
    cmd: python src/stage.py control ${item.carrier} ${item.kind}
    params: ["control.${item.kind}", progressive.epochs, progressive.train, train, seed]
    deps: [
      "models/carriers/step0/${item.carrier}.safetensors", models/experts,
      data/labels/train.npz, data/partition/holdings.npz, data/partition/society.json,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/training,
      src/tgrd/data/batch.py, src/tgrd/data/dataset.py, src/tgrd/data/images.py, src/tgrd/data/loading.py,
      src/tgrd/data/society.py, src/tgrd/method/alignment.py, src/tgrd/method/idtd.py,
      src/tgrd/method/objective.py, src/tgrd/method/progressive.py, src/tgrd/method/vocabulary.py,
      src/tgrd/stages/code.py, src/tgrd/stages/control.py, src/tgrd/stages/fitting.py, src/tgrd/stages/launch.py,
      src/tgrd/stages/paths.py,
    ]
    outs:
      - models/controls/${item.carrier}/${item.kind}.safetensors
      - reports/curves/controls/${item.carrier}/${item.kind}.csv: {cache: false}

  reciprocal:
    matrix:
      carrier: ${carriers}
      expert: ${experts}
    cmd: python src/stage.py reciprocal ${item.carrier} ${item.expert}
    params: [reciprocal, train, seed]
    deps: [
      "models/carriers/step${progressive.steps[-1].k}/${item.carrier}.safetensors",
      "models/experts/${item.expert}.safetensors",
      data/labels/train.npz, data/partition/holdings.npz, data/partition/society.json,
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/training,
      src/tgrd/data/batch.py, src/tgrd/data/dataset.py, src/tgrd/data/images.py, src/tgrd/data/loading.py,
      src/tgrd/data/society.py, src/tgrd/method/alignment.py, src/tgrd/method/objective.py,
      src/tgrd/method/reciprocal.py, src/tgrd/method/vocabulary.py, src/tgrd/stages/code.py,
      src/tgrd/stages/fitting.py, src/tgrd/stages/launch.py, src/tgrd/stages/paths.py,
      src/tgrd/stages/reciprocal.py,
    ]
    outs:
      - models/reciprocal/${item.carrier}/${item.expert}.safetensors
      - reports/curves/reciprocal/${item.carrier}/${item.expert}.csv: {cache: false}

  evaluate:
    foreach:  # each group of models, and the two sections that name its members
      experts: [experts, experts]
      carriers: [carriers, experts]
      controls: [carriers, control]
      reciprocal: [carriers, experts]
    do:
      cmd: python src/stage.py evaluate ${key}
      params: [evaluate, "${item[0]}", "${item[1]}"]
      deps: [
        "models/${key}", "data/labels/${evaluate.split}.npz",
        src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/detectors, src/tgrd/data/batch.py,
        src/tgrd/data/dataset.py, src/tgrd/data/detections.py, src/tgrd/data/images.py, src/tgrd/data/loading.py,
        src/tgrd/evaluation/inference.py, src/tgrd/evaluation/scoring.py, src/tgrd/stages/evaluate.py,
        src/tgrd/stages/launch.py, src/tgrd/stages/paths.py,
      ]
      outs:
        - reports/evaluation/${key}.json: {cache: false}

  report:
    cmd: python src/stage.py report
    params: [report]
    deps: [
      reports/evaluation, reports/curves, reports/idtd.json, reports/plan.json, reports/fidelity.json,
      data/partition/society.json, "data/partition/${evaluate.split}.npz",
      src/stage.py, src/tgrd/common, src/tgrd/config, src/tgrd/data/dataset.py, src/tgrd/data/images.py,
      src/tgrd/reporting/class_changes.py, src/tgrd/reporting/drawing.py, src/tgrd/reporting/experiment.py,
      src/tgrd/reporting/gallery.py, src/tgrd/reporting/packing.py, src/tgrd/reporting/page.py,
      src/tgrd/reporting/plots.py, src/tgrd/reporting/published.py, src/tgrd/reporting/report.py,
      src/tgrd/reporting/style.py, src/tgrd/reporting/summary.py, src/tgrd/reporting/table.py,
      src/tgrd/reporting/tables.py, src/tgrd/reporting/verdict.py, src/tgrd/stages/launch.py,
      src/tgrd/stages/paths.py, src/tgrd/stages/report.py,
    ]
    outs:
      - reports/metrics/summary.json: {cache: false}
      - reports/tables: {cache: false}
      - reports/figures: {cache: false}
      - reports/index.html: {cache: false}

metrics:
  - reports/metrics/summary.json

plots:
  - reports/curves: {x: step, y: total}
  - reports/figures

artifacts:
  experts: {path: models/experts, type: model, desc: The society before the round}
  carriers: {path: models/carriers, type: model, desc: Each carrier at each step; the last knows every class}
  controls: {path: models/controls, type: model, desc: Avg-FPN KD and joint training}
  reciprocal: {path: models/reciprocal, type: model, desc: The society after the round}
