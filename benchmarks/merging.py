"""Each way to merge a COCO model with a user's model, beside what that user would do instead.

python benchmarks/merging.py COCO.pt OTHER.pt OTHER_DATA PHOTOS COCO_VAL FOLDER [--only WAY ...]

PHOTOS are unlabelled. COCO_VAL and OTHER_DATA's validation split judge, by stock Ultralytics at 256 px.
Each model is kept under FOLDER, so a second run of the same code on the same files makes only the missing.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import stock

import tgrd
from tgrd.importing.any import load_any
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch, Grafted, Link
from tgrd.merging.models.joined import Joined
from tgrd.merging.models.stock_file import write_ultralytics
from tgrd.readers.source import read_source

SIZE = 256
STEPS = 800  # of the two alternatives: as many as the graft has


def work_under(folder, inputs):
    """Go to a subfolder that is named for the code and these inputs, so that no result outlives a change."""
    digest = hashlib.sha256()
    for source in sorted([*Path(tgrd.__file__).parent.rglob("*"), *Path(__file__).parent.glob("*.py")]):
        if source.suffix in (".py", ".yaml"):
            digest.update(source.read_bytes())
    for file in sorted(file for path in inputs for file in (path, *path.rglob("*")) if file.is_file()):
        digest.update(repr((file, file.stat().st_size, file.stat().st_mtime_ns)).encode())
    (own := folder / digest.hexdigest()[:12]).mkdir(parents=True, exist_ok=True)
    print(f"Working in {own}", file=sys.stderr)
    os.chdir(own)


def merge(name, *arguments, size=SIZE):
    """Returns the peak memory of any one process, in GB."""
    command = [
        Path(sys.executable).with_name("tgrd"),
        "merge",
        *arguments,
        "--image-size",
        size,
        "--out",
        name,
    ]
    child = subprocess.Popen(list(map(str, command)), env=stock.ENVIRONMENT, stdout=2)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"The merge {name} failed.")
    shutil.copyfile(f"{name}/merged.pt", f"{name}.pt")
    return usage.ru_maxrss / 2**20


def frozen_branch(coco, splits):
    """Ultralytics trains a second head on the frozen network, and both heads go into one file."""
    trunk = load_any(coco)
    trunk.set_image_size((SIZE, SIZE))
    cut, head = layers_of(trunk).neck_cut, Path("head.pt").resolve()
    stock.fine_tune(coco, splits, STEPS, SIZE, head, freeze=cut)
    links = [Link(into=one, tap=one) for one in layers_of(trunk).read_across(cut)]
    both = Grafted.of(trunk, [Branch(load_any(head), cut, links)])
    write_ultralytics(Joined.of([both], both.classes), Path("frozen.pt"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("coco", "other", "data", "photos", "coco_val", "folder"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--only", nargs="+", metavar="WAY", help="make and compare only these models")
    parser.add_argument("--no-table", action="store_true", help="only make them")
    args = parser.parse_args()
    work_under(args.folder, [args.coco, args.other, args.data, args.photos])
    pair, splits = (args.coco, args.other), read_source(args.data).splits
    ways = {
        "join": lambda: merge("join", *pair),
        "graft": lambda: merge("graft", *pair, "--data", args.data),
        "distil": lambda: merge("distil", *pair, "--data", args.data, args.photos, "--method", "distil"),
        "finetune": lambda: stock.fine_tune(args.coco, splits, STEPS, SIZE, Path("finetune.pt").resolve()),
        "frozen": lambda: frozen_branch(args.coco, splits),
    }
    for name in args.only or ways:
        if not Path(f"{name}.json").exists():
            start, memory = time.perf_counter(), ways[name]()
            cost = {"minutes": (time.perf_counter() - start) / 60, "GB": memory}
            Path(f"{name}.json").write_text(json.dumps(cost))
    if not args.no_table:
        table(
            pair,
            args.only or list(ways),
            next(iter(read_source(args.coco_val).splits.values())),
            splits["val"],
        )


def table(pair, names, coco_val, other_val):
    images = [data.path(index) for data in (coco_val, other_val) for index in range(40)]
    groups = {"first alone": pair[:1], "both alone": pair} | {name: [f"{name}.pt"] for name in names}
    latencies, unit = stock.milliseconds(groups.values(), images, SIZE), stock.flops(pair[0], SIZE)
    exports = [[stock.as_onnx(file, SIZE) for file in files] for files in groups.values()]
    in_onnx = stock.milliseconds(exports, images, SIZE)
    rows = [
        "Way | COCO AP | Other AP | FLOPs | PyTorch | ONNX | Minutes | GB | COCO's boxes move, px",
        "--|" * 8 + "--",
    ]
    for (name, files), latency, exported in list(zip(groups.items(), latencies, in_onnx, strict=True))[1:]:
        cost = json.loads(Path(f"{name}.json").read_text()) if name in names else {}
        figures = [
            f"{stock.mean_ap(files[0], coco_val, SIZE):.1f}",
            f"{stock.mean_ap(files[-1], other_val, SIZE):.1f}",
            f"{sum(stock.flops(file, SIZE) for file in files) / unit:.2f}",
            f"{latency / latencies[0]:.2f}",
            f"{exported / in_onnx[0]:.2f}",
            *(f"{cost[key]:.1f}" if cost.get(key) else "" for key in ("minutes", "GB")),
            f"{stock.largest_difference(files[0], pair[0], images, SIZE):.4f}",
        ]
        rows.append(" | ".join([name, *figures]))
    print(*rows, f"The first model alone takes {latencies[0]:.1f} ms an image.", sep="\n")
    if "join" in names:
        moved = stock.largest_difference("join.pt", pair[1], images, SIZE)
        print(f"The other's boxes move {moved:.4f} px in join.")


if __name__ == "__main__":
    main()
