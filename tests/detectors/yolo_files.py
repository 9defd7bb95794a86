"""YOLO checkpoints made by Ultralytics' own trainer, in a process of their own."""

import os
import subprocess
import sys

import numpy as np
from PIL import Image, ImageDraw

NAMES = ("red", "green & <b>", "blé")
COLOURS = ((230, 30, 30), (30, 230, 30), (30, 30, 230))


def draw_dataset(folder, count=8, size=64):
    """Two coloured squares on each image, in YOLO's layout. Returns the yaml."""
    random = np.random.default_rng(0)
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    for index in range(count):
        image = Image.fromarray(random.integers(90, 130, (size, size, 3), dtype=np.uint8))
        rows = []
        for half in range(2):
            label, side = (index + half) % 3, int(random.integers(20, 30))
            x, y = half * size // 2 + 1, int(random.integers(0, size - side))
            ImageDraw.Draw(image).rectangle((x, y, x + side - 1, y + side - 1), fill=COLOURS[label])
            rows.append(
                f"{label} {(x + side / 2) / size} {(y + side / 2) / size} {side / size} {side / size}"
            )
        image.save(folder / f"images/{index}.png")
        (folder / f"labels/{index}.txt").write_text("\n".join(rows))
    (folder / "data.yaml").write_text(f"train: images\nval: images\nnames: {list(NAMES)}\n", encoding="utf-8")
    return folder / "data.yaml"


def run_without_tgrd(script, folder, *arguments):
    """Run a script offline, with Ultralytics' settings in `folder`, where importing tgrd fails."""
    private = {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false", "YOLO_CONFIG_DIR": str(folder)}
    fonts = folder / "Ultralytics"
    fonts.mkdir(exist_ok=True)
    for font in ("Arial.ttf", "Arial.Unicode.ttf"):  # or Ultralytics tries to download them
        (fonts / font).touch()
    done = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.modules['tgrd'] = None\n{script}", *map(str, arguments)],
        cwd=folder,
        env=os.environ | private,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


_TRAIN = """
from ultralytics import YOLO
name, data, epochs, project = sys.argv[1:]
YOLO(f"{name}.yaml").train(
    data=data, epochs=int(epochs), imgsz=64, batch=8, nbs=8, optimizer="AdamW", lr0=0.003, warmup_epochs=0,
    mosaic=0, hsv_h=0, hsv_s=0, hsv_v=0, scale=0, translate=0, fliplr=0, workers=0, device="cpu",
    amp=False, plots=False, val=False, pretrained=False, project=project, name=name,
)
"""


def train_with_ultralytics(name, data, epochs):
    run_without_tgrd(_TRAIN, data.parent, name, data, epochs, data.parent / "runs")
    return data.parent / "runs" / name / "weights/last.pt"
