"""Where a merged .pt runs: in each release and export of stock Ultralytics, against tgrd's own boxes.

    python benchmarks/deploying.py */merged.pt --photos PHOTOS --older OLDER --runtimes RUNTIMES

OLDER and RUNTIMES are folders that `pip install --no-deps --target` filled, so that nothing joins the
project's environment: one with Ultralytics 8.3, and one with the runtimes.
docs/results/README.md has those commands.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

MODES = ("predict", "val", "track")
EXPORTS = ("onnx", "torchscript", "openvino", "ncnn")
CONFIDENCE, MARGIN, PIXELS = 0.3, 0.02, 1.0  # NCNN computes in fp16, which moves a score by up to the margin


def stock_boxes(way, file, size):
    """Each photo's rows of corners, score and label. This runs in a process that cannot import tgrd."""
    from ultralytics import YOLO
    from ultralytics.utils import ROOT

    model, photos = YOLO(file), sorted(Path("images").iterdir())
    options = {"imgsz": size, "conf": CONFIDENCE - MARGIN, "iou": 0.7, "device": "cpu", "verbose": False}
    if way == "val":
        return validated(model, photos, options)
    if way == "track":
        settings = (ROOT / "cfg/trackers/botsort.yaml").read_text()
        Path("reid.yaml").write_text(settings.replace("with_reid: False", "with_reid: True"))
        results = [model.track(photo, tracker="reid.yaml", **options)[0] for photo in photos]
    else:
        if way in EXPORTS:
            model = YOLO(model.export(format=way, imgsz=size, device="cpu"), task=model.task)
        results = [model.predict(photo, **options)[0] for photo in photos]
    found = [result.boxes if result.obb is None else result.obb for result in results]
    assert way != "track" or all(one.is_track for one in found if len(one))
    return [np.column_stack([one.xyxy, one.conf, one.cls]).tolist() for one in found]


def validated(model, photos, options):
    """What `val` scores. It keeps every class of a cell, where `predict` keeps the best."""
    from ultralytics.utils.ops import xywhr2xyxyxyxy

    shape = getattr(model.model, "kpt_shape", [0, 0])
    label = "0 .1 .1 .9 .1 .9 .9 .1 .9" if model.task in ("segment", "obb") else "0 .5 .5 .8 .8"
    shutil.rmtree("labels", ignore_errors=True)
    Path("labels.cache").unlink(missing_ok=True)
    Path("labels").mkdir()
    for photo in photos:
        Path(f"labels/{photo.stem}.txt").write_text(label + " 1" * (shape[0] * shape[1]))
    data = {"path": str(Path.cwd()), "train": "images", "val": "images", "names": list(model.names.values())}
    Path("data.yaml").write_text(json.dumps(data | {"kpt_shape": shape}))
    found = {}

    class Recording(model.task_map[model.task]["validator"]):
        def update_metrics(self, predictions, batch):
            for path, one in zip(batch["im_file"], predictions, strict=True):
                boxes = one["bboxes"]
                if model.task == "obb":
                    corners = xywhr2xyxyxyxy(boxes)
                    boxes = np.hstack([corners.amin(1), corners.amax(1)])
                found[Path(path).name] = np.column_stack([boxes, one["conf"], one["cls"]]).tolist()
            super().update_metrics(predictions, batch)

    model.val(
        Recording, data="data.yaml", rect=False, plots=False, workers=0, project=data["path"], **options
    )
    return [found[photo.name] for photo in photos]


def work(size, ways, files):
    sys.modules["tgrd"] = None
    import torch
    import ultralytics
    from ultralytics.utils import torch_utils

    torch_utils.NUM_THREADS = torch.get_num_threads()  # or it overrides OMP_NUM_THREADS
    rows = {}
    for way in ways:
        row = rows[f"{ultralytics.__version__}, {way}"] = []
        for file in files:
            try:
                row.append(stock_boxes(way, file, size))
            except Exception as error:
                traceback.print_exc()
                row.append(f"fails: {type(error).__name__}")
    Path("rows.json").write_text(json.dumps(rows))


def own_boxes(file, photos, size):
    from tgrd.api import load

    model = load(file, "cpu", image_size=size)
    found = (model.predict(photo, CONFIDENCE - MARGIN, 300) for photo in photos)
    return [[[*one.box, one.score, model.classes.index(one.name)] for one in each] for each in found]


def cell(ours, theirs, size):
    """How many of tgrd's boxes were found, and how many others."""
    if isinstance(theirs, str):
        return theirs

    def are_among(first, second):
        for rows, others in zip(first, second, strict=True):
            rows, others = (np.reshape(one, (-1, 6)).clip(0, [size] * 5 + [np.inf]) for one in (rows, others))
            for row in rows[rows[:, 4] > CONFIDENCE]:
                yield (np.abs(others - row) <= [PIXELS] * 4 + [MARGIN, 0]).all(1).any()

    kept, more = list(are_among(ours, theirs)), sum(not one for one in are_among(theirs, ours))
    return f"{sum(kept)} of {len(kept)}" + (f", +{more}" if more else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument(
        "--photos", type=Path, nargs="+", required=True, help="folders; four of each are used"
    )
    parser.add_argument("--older", type=Path)
    parser.add_argument("--runtimes", type=Path, required=True)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--ways", nargs="+", choices=MODES + EXPORTS, default=MODES + EXPORTS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, photos = Path(scratch), []
        for part in ("images", "Ultralytics"):
            (folder / part).mkdir()
        for font in ("Arial.ttf", "Arial.Unicode.ttf"):  # or `val` downloads them
            (folder / "Ultralytics" / font).touch()
        for path in (path for one in args.photos for path in sorted(one.iterdir())[:4]):
            photos.append(folder / f"images/{len(photos):03}.png")  # square, so that every way pads alike
            ImageOps.fit(Image.open(path).convert("RGB"), (args.size, args.size)).save(photos[-1])
        copies = [shutil.copyfile(file, folder / f"{index}.pt").name for index, file in enumerate(args.files)]
        ours = [own_boxes(file, photos, args.size) for file in args.files]
        print("| Ultralytics |", " | ".join(file.parent.name for file in args.files), "|")
        print("|---" * (1 + len(copies)) + "|")
        private = {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false", "YOLO_CONFIG_DIR": scratch}
        releases = [([args.older], [way for way in args.ways if way in MODES])] if args.older else []
        for paths, ways in [*releases, ([], args.ways)]:
            path = os.pathsep.join(str(one.resolve()) for one in [*paths, args.runtimes])
            command = [
                sys.executable,
                Path(__file__).resolve(),
                "--work",
                json.dumps([args.size, ways, copies]),
            ]
            environment = os.environ | private | {"PYTHONPATH": path}
            subprocess.run(command, cwd=folder, env=environment, stdout=sys.stderr, check=True)
            for name, row in json.loads((folder / "rows.json").read_text()).items():
                cells = (cell(*pair, args.size) for pair in zip(ours, row, strict=True))
                print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    work(*json.loads(sys.argv[2])) if sys.argv[1:2] == ["--work"] else main()
