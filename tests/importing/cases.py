"""Models as other libraries make them, and comparing what two programs detect."""

import os
import re

import numpy as np
import torch
from PIL import Image, ImageDraw

from tests.detectors.batches import small_spec
from tests.importing.forking import run_script
from tgrd.api import Model
from tgrd.data.loading import batch_of
from tgrd.detectors.families import build

NAMES = ("red", "green & <b>", "blé")
COLOURS = ((230, 30, 30), (30, 230, 30), (30, 30, 230))


def draw_dataset(folder, count=48, size=64):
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
    return run_script(script, folder, [str(argument) for argument in arguments], os.environ | private)


_TRAIN = """
from ultralytics import YOLO
name, data, epochs, project = sys.argv[1:]
model = YOLO(f"{name}.yaml")
def hasten_norms(trainer):  # their statistics would lag far behind so short a training
    for module in trainer.model.modules():
        if hasattr(module, "momentum"):
            module.momentum = 0.3
model.add_callback("on_train_start", hasten_norms)
model.train(
    data=data, epochs=int(epochs), imgsz=64, batch=8, nbs=8, optimizer="AdamW", lr0=0.003, warmup_epochs=0,
    mosaic=0, hsv_h=0, hsv_s=0, hsv_v=0, scale=0, translate=0, fliplr=0, workers=0, device="cpu",
    amp=False, plots=False, val=False, pretrained=False, project=project, name=name,
)
"""


def train_with_ultralytics(name, data, epochs):
    run_without_tgrd(_TRAIN, data.parent, name, data, epochs, data.parent / "runs")
    return data.parent / "runs" / name / "weights/last.pt"


def photo(width, height, seed=0):
    """Smooth random colours, so that no two places tie in score."""
    coarse = np.random.default_rng(seed).integers(0, 256, (height // 8, width // 8, 3), dtype=np.uint8)
    return Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC)


@torch.no_grad()
def enliven(model, run):
    """Give an untrained network fitting norm statistics and varied, high scores. `run` feeds it an image."""

    def fit_norm(norm, inputs):
        norm.running_mean.copy_(inputs[0].mean((0, 2, 3)))
        norm.running_var.copy_(inputs[0].var((0, 2, 3)) + 0.1 * inputs[0].var())

    def spread_scores(layer, inputs):
        layer.bias.zero_()
        layer.weight.normal_()
        layer.weight /= layer.forward(inputs[0]).std()
        outputs = layer.forward(inputs[0]).movedim(1 if layer.weight.dim() == 4 else -1, 0).flatten(1)
        layer.bias.copy_(-2 - outputs.mean(1))
        hooks.pop(layer).remove()  # the finest level alone

    hooks = {}
    for name, module in model.named_modules():
        if hasattr(module, "running_var"):
            hooks[module] = module.register_forward_pre_hook(fit_norm)
        elif re.search(r"(cls_logits|cls_score|cv3\.\d\.2)$", name):
            hooks[module] = module.register_forward_pre_hook(spread_scores)
    model.eval()
    run()
    for hook in hooks.values():
        hook.remove()
    return model


def lively_detector(family, image_size=(96, 160), **architecture):
    torch.manual_seed(0)
    spec = small_spec(family, NAMES, **architecture).model_copy(update={"image_size": image_size})
    detector, batch = build(spec), batch_of([photo(160, 96)], (96, 160))
    return enliven(detector, lambda: detector.predict(detector.features(batch), batch))


def detections(detector, image, most=100):
    """Rows of name, score and box, through the public API."""
    return [
        (found.name, found.score, found.box)
        for found in Model(detector, torch.device("cpu")).predict(image, 0.05, most)
    ]


def assert_same_detections(ours, theirs, least=10):
    """Boxes within 0.5 px and scores within 1e-3, in both directions. Rounding may decide the last places."""
    assert len(theirs) >= least
    assert abs(len(ours) - len(theirs)) <= len(theirs) // 50
    for these, other in ((ours, theirs), (theirs, ours)):
        for name, score, box in these[:90]:
            assert any(
                name == row[0] and abs(score - row[1]) < 1e-3 and np.abs(np.subtract(box, row[2])).max() < 0.5
                for row in other
            ), (name, score, box)
