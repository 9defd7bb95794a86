"""Five COCO classes, taught to a user's model by a teacher that gives only boxes.

python benchmarks/teaching.py MODEL ITS_DATA PHOTOS COCO_VALIDATION FOLDER TEACHER...

Each TEACHER gets one merge, with MODEL as the student, or with --compute as the first model of a graft.
A teacher is scored at the size at which it taught.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from statistics import mean

from tgrd.api import load, merge
from tgrd.common.files import read_json, write_json
from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.config.training import Runtime
from tgrd.detectors import model_file
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.readers.source import read_source
from tgrd.runtime.processes import single_world

SIZE = 256
CLASSES = ["person", "car", "chair", "bottle", "cup"]  # among COCO's commonest


def per_class(project, file, truth):
    """Low scores count, as in Ultralytics' `val`. The result is kept, since a large teacher is slow."""
    result = project.with_suffix(".scores") / f"{file.stem}-{len(truth)}.json"
    if not result.exists():
        model = model_file.read(project / file)
        found = detect(model, truth, single_world(Runtime()), score_threshold=0.001, label=file.stem)
        known = [name for name in model.classes if name in truth.classes]
        write_json(result, score(truth.with_classes(known), found)["per_class"])
    return read_json(result)


def rows(project, teacher, coco, own):
    before, taught = (paths.model(f"experts/{name}") for name in load_params(project / "params.yaml").experts)
    merged = Path("merged.safetensors")
    for name, new, old in ((teacher.name, taught, before), ("The merged model", merged, merged)):
        scores = [
            *map(per_class(project, new, coco).get, CLASSES),
            mean(per_class(project, old, own).values()),
        ]
        yield f"| {name} | {' | '.join(f'{ap:.1f}' for ap in scores)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "data", "photos", "validation", "folder"):
        parser.add_argument(name, type=Path)
    parser.add_argument("teachers", type=Path, nargs="+")
    parser.add_argument("--epochs", type=float)
    parser.add_argument("--compute", type=float, help="graft a branch within this limit")
    args = parser.parse_args()
    own, coco = (read_source(path).splits for path in (args.data, args.validation))
    classes = [*load(args.model).classes, *CLASSES]
    options = {"classes": classes, "image_size": SIZE, "epochs": args.epochs}
    options |= {"method": "graft", "compute": args.compute} if args.compute else {"student": args.model}

    print(
        f"| Model | {' | '.join(CLASSES)} | {args.model.name}'s classes |\n"
        + "|---" * (2 + len(CLASSES))
        + "|"
    )
    for teacher in args.teachers:
        project = args.folder / f"{teacher.stem}{'_graft' * bool(args.compute)}"
        merge([args.model, teacher], [args.data, args.photos], out=project, **options)
        subprocess.run(["dvc", "repro", "expert"], cwd=project, check=True, stdout=sys.stderr)
        print(*rows(project, teacher, next(iter(coco.values())), own["val"]), sep="\n", flush=True)


if __name__ == "__main__":
    main()
