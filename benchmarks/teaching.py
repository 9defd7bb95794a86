"""Five COCO classes, taught to a user's model by a teacher that gives only boxes.

python benchmarks/teaching.py MODEL ITS_DATA PHOTOS COCO_VALIDATION FOLDER TEACHER...

Each TEACHER gets one merge, with MODEL as the student. A teacher is scored at the size at which it taught.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from statistics import mean

from tgrd.api import load, merge
from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.config.training import Runtime
from tgrd.detectors.inference import detect
from tgrd.detectors.model_file import load_teacher
from tgrd.evaluation.scoring import score
from tgrd.readers.source import read_source
from tgrd.runtime.processes import single_world

SIZE = 256
CLASSES = ["person", "car", "chair", "bottle", "cup"]  # among COCO's commonest


def per_class(file, truth):
    """Low scores count, as in Ultralytics' `val`."""
    model = load_teacher(file)
    found = detect(model, truth, single_world(Runtime()), score_threshold=0.001, label=file.stem)
    return score(truth.with_classes([name for name in model.classes if name in truth.classes]), found)[
        "per_class"
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "data", "photos", "validation", "folder"):
        parser.add_argument(name, type=Path)
    parser.add_argument("teachers", type=Path, nargs="+")
    parser.add_argument("--epochs", type=float)
    args = parser.parse_args()
    own, coco = (read_source(path).splits for path in (args.data, args.validation))
    own, coco = own["val"], next(iter(coco.values()))
    classes = [*load(args.model).classes, *CLASSES]

    print(f"| Model | {' | '.join(CLASSES)} | Own classes |\n" + "|---" * (2 + len(CLASSES)) + "|")
    for teacher in args.teachers:
        project = args.folder / teacher.stem
        options = {"student": args.model, "classes": classes, "image_size": SIZE, "epochs": args.epochs}
        if project.exists():  # it was interrupted, or is done
            subprocess.run(["dvc", "repro", "check"], cwd=project, check=True, stdout=sys.stderr)
        else:
            merge([args.model, teacher], [args.data, args.photos], out=project, **options)
        before, taught = (
            project / paths.model(f"experts/{name}") for name in load_params(project / "params.yaml").experts
        )
        merged = project / "merged.safetensors"
        if teacher == args.teachers[0]:
            print(f"| {args.model.name} |{' |' * len(CLASSES)} {mean(per_class(before, own).values()):.1f} |")
        for name, file in {teacher.name: taught, "Its student": merged}.items():
            scores, kept = (
                per_class(file, coco),
                f"{mean(per_class(file, own).values()):.1f}" if file == merged else "",
            )
            print(f"| {name} | {' | '.join(f'{scores[one]:.1f}' for one in CLASSES)} | {kept} |", flush=True)


if __name__ == "__main__":
    main()
