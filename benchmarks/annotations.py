"""Reading, partitioning and loading a generated annotation file of COCO's size, and of a tenth of it.

python benchmarks/annotations.py

The baseline is pycocotools indexing the same file. Every image is a link to one 64 × 48 file, so the
time to decode real photos, which the dataset stage also spends, is not in these figures. Linux only.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from tgrd.projects.render import change, load_preset, render
from tgrd.projects.scaffold import write_project

WORKERS = """
import time, torch
from pathlib import Path
from tgrd.config.training import Train
from tgrd.data.dataset import Dataset
from tgrd.data.society import Holdings
from tgrd.training.batches import TrainingBatches

start = time.perf_counter()
holdings = Holdings.load(Path("data/partition/holdings.npz"))
data = Dataset.load(Path("data/partition/train.npz")).take(holdings.cumulative(holdings.experts))
data = data.with_classes(data.classes)
size = sum(value.nbytes for value in vars(data).values() if hasattr(value, "nbytes")) >> 20
print(f"  training index      {time.perf_counter() - start:6.2f} s {size:6} MB")

def private_megabytes():
    lines = Path("/proc/self/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("Private_Dirty")) / 1024

class Touch(TrainingBatches):
    def __getitem__(self, key):
        before = private_megabytes()
        for image in range(len(data)):
            rows = data.span(image)
            data.path(image), data.boxes[rows].sum(), data.labels[rows].sum(), data.sizes[image].sum()
        return private_megabytes() - before

loader = torch.utils.data.DataLoader(Touch(data, Train(), 0), batch_size=None, sampler=[0, 1], num_workers=2)
print(f"  a worker, after reading every box, has copied {max(loader):.1f} MB")
"""


def write_split(folder, split, images, boxes):
    random = np.random.default_rng(0)
    (folder / split).mkdir(parents=True)
    for index in range(images):
        if index % 50_000 == 0:  # file systems limit the links to one file
            original = folder / split / f"{index:012d}.jpg"
            Image.fromarray(random.integers(0, 256, (48, 64, 3), dtype=np.uint8) // len(split)).save(original)
        else:
            os.link(original, folder / split / f"{index:012d}.jpg")
    outline = [random.uniform(0, 48, 48).round(2).tolist()]  # a polygon of COCO's mean length
    columns = (
        random.integers(images, size=boxes),
        random.integers(80, size=boxes),
        random.uniform(2, 20, (boxes, 4)),
    )
    content = {
        "images": [{"id": i, "file_name": f"{i:012d}.jpg", "width": 64, "height": 48} for i in range(images)],
        "categories": [{"id": i, "name": f"class {i}"} for i in range(80)],
        "annotations": [
            {
                "id": i,
                "image_id": image,
                "category_id": label,
                "bbox": box,
                "iscrowd": 0,
                "segmentation": outline,
            }
            for i, (image, label, box) in enumerate(
                zip(*(c.round(2).tolist() for c in columns), strict=True), 1
            )
        ],
    }
    (folder / "annotations").mkdir(exist_ok=True)
    (folder / "annotations" / f"instances_{split}.json").write_text(json.dumps(content))


def timed(label, project, *arguments):
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments], cwd=project, **quiet).pid, 0)
    assert status == 0, f"{label} failed"
    seconds = time.perf_counter() - start
    print(f"  {label:19} {seconds:6.1f} s {usage.ru_maxrss >> 10:6} MB peak", flush=True)
    return seconds


def measure(folder, images, boxes):
    # In its own process, or its memory would count toward the peak of every later one.
    subprocess.run([sys.executable, __file__, folder / "coco", str(images), str(boxes)], check=True)
    values, project = load_preset("coco"), folder / "project"
    change(values, {"datasets": {"main": {"path": str(folder / "coco")}}})
    write_project(project, render(values))
    file = folder / "coco/annotations/instances_train2017.json"
    print(f"{images:,} images, {boxes:,} boxes, {file.stat().st_size >> 20} MB of JSON")
    baseline = timed("pycocotools", project, "-c", f"from pycocotools.coco import COCO; COCO({str(file)!r})")
    ours = timed("dataset stage", project, "src/stage.py", "dataset", "main")
    ours += timed("partition stage", project, "src/stage.py", "partition")
    print(f"  both stages take {ours / baseline:.1f}× as long as pycocotools", flush=True)
    subprocess.run([sys.executable, "-c", WORKERS], cwd=project, check=True)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        write_split(Path(sys.argv[1]), "train2017", int(sys.argv[2]), int(sys.argv[3]))
        write_split(Path(sys.argv[1]), "val2017", 100, 700)
    else:
        for size in ((11_800, 86_000), (118_000, 860_000)):
            with tempfile.TemporaryDirectory() as scratch:
                measure(Path(scratch), *size)
