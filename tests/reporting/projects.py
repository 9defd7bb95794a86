"""The files that the report stage reads, made up for a society of any shape."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from PIL import Image

from tests.evaluation.scoring_cases import as_dataset
from tgrd.stages import report

AWKWARD = ["50% & <b>_x", "$x$", "=1+1", r"a|b\c", "café"]


def write_inputs(
    experts,
    shared,
    carriers,
    controls=("avg_fpn", "joint"),
    reference="labels",
    level=None,
    samples=3,
    photos=(),
):
    """In the current folder. `carriers` maps a name to its initial classes and its order.

    A model's AP on every class is `level(key)`, or random. The sample images are `photos`, or noise.
    """
    random = np.random.default_rng(0)
    classes = list(dict.fromkeys([*shared, *(name for own in experts.values() for name in own)]))
    _write("data/partition/society.json", {"classes": classes, "shared": shared, "experts": experts})
    idtd = {a: {e: random.uniform(0.2, 1.2) for e in experts if e != a} for a in [*carriers, *experts]}
    _write("reports/idtd.json", idtd)
    _write("reports/plan.json", {name: order for name, (_, order) in carriers.items()})
    _write(
        "reports/fidelity.json",
        {name: _fidelity(idtd, name, order, random) for name, (_, order) in carriers.items()},
    )
    _write_split(classes, samples, photos, random)
    wanted = {f"experts/{name}": (own, [], 100) for name, own in experts.items()}
    for carrier, (known, order) in carriers.items():
        wanted[f"carriers/step0/{carrier}"] = (known, [], 70)
        for step, teacher in enumerate(order, start=1):
            known = list(dict.fromkeys([*known, *experts[teacher]]))
            wanted[f"carriers/step{step}/{carrier}"] = (known, order[:step], 100 * step)
        wanted |= {f"controls/{carrier}/{kind}": (classes, [], 1200) for kind in controls}
        wanted |= {f"reciprocal/{carrier}/{name}": (classes, [], 300) for name in experts}
    models = {key: _model(key, *values, level, samples, random) for key, values in wanted.items()}
    for group in ("experts", "carriers", "controls", "reciprocal"):
        chosen = {key: model for key, model in models.items() if key.startswith(group)}
        _write(f"reports/evaluation/{group}.json", {"split": "val", "reference": reference, "models": chosen})


def run_report(published=False, title="TGRD"):
    """The files that the stage adds to reports/, by name."""
    before = set(Path("reports").rglob("*.*"))
    report.run(SimpleNamespace(report=SimpleNamespace(title=title, published=published)))
    return {
        path.relative_to("reports").as_posix(): path.read_bytes()
        for path in set(Path("reports").rglob("*.*")) - before
    }


def _write(path, value):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(value if isinstance(value, str) else json.dumps(value), encoding="utf-8")


def _fidelity(idtd, carrier, order, random):
    entries = []
    for step, anchor in enumerate([carrier, *order[:-1]]):
        offline = {name: idtd[anchor][name] for name in order[step:]}
        actual = {name: value + random.uniform(0, 0.3) * (step > 0) for name, value in offline.items()}
        entries.append(
            {"step": step + 1, "anchor": anchor, "offline": offline, "actual": actual, "chosen": order[step]}
        )
    return entries


def _write_split(classes, count, photos, random):
    files = list(photos) or [Path(f"data/{index}.png").resolve() for index in range(max(count, 1))]
    for file in [] if photos else files:
        Image.fromarray(random.integers(256, size=(320, 320, 3), dtype=np.uint8)).save(file)
    box = {"category_id": 0, "bbox": [20, 30, 100, 90], "area": 9000, "iscrowd": 0}
    truth = {
        "categories": [{"id": 3 * index, "name": name} for index, name in enumerate(classes)],
        "images": [{"id": index, "file_name": str(file)} for index, file in enumerate(files)],
        "annotations": [box | {"image_id": index} for index in range(len(files))],
    }
    as_dataset(truth).save(Path("data/partition/val.npz"))


def _model(key, classes, teachers, steps, level, samples, random):
    per_class = {name: level(key) if level else random.uniform(30, 70) for name in classes}
    points = [
        f"{step},0.01,{0.5 + 2 * np.exp(-4 * step / steps) + random.uniform(0, 0.1):.4g}"
        for step in range(10, steps + 1, 10)
    ]
    _write(f"reports/curves/{key}.csv", "\n".join(["step,lr,total", *points, ""]))
    found = {
        "boxes": [[22, 28, 118, 121], [90, 0, 200, 150]],
        "scores": [0.9, 0.5],
        "labels": [classes[0], classes[-1]],
    }
    return {
        "family": "retinanet",
        "classes": classes,
        "teachers": teachers,
        "steps": steps,
        "images": 8 * steps,
        "parameters": 1_234_567,
        "metrics": {"AP": np.mean(list(per_class.values())), "per_class": per_class},
        "samples": [found | {"image": index} for index in range(samples)],
    }
