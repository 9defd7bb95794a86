"""Checkpoints that MMEngine writes, of the models that benchmarks/mmdetection_checkpoints.py recorded."""

import json
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torchvision.models import get_model

from tests.stored.weights import drawn_weights
from tgrd.detectors.base import Picture

RECORD = Path(__file__).parents[1] / "stored/mmdetection-checkpoints.json"
CLASSES = ("cat", "traffic light", "blé")
SIZE = (160, 100)  # the image's and the configs' test scale, so that neither library scales it


def image():
    coarse = np.random.RandomState(0).randint(0, 256, (10, 16, 3)).astype(np.uint8)
    return Image.fromarray(coarse.repeat(10, 0).repeat(10, 1))


def lively_weights(like, config):
    """Each weight depends on its name and shape alone, and the boxes and scores that they give vary."""
    weights = drawn_weights(like)
    for name, tensor in weights.items():
        if tensor.dim() > 1:
            tensor *= 0.2 if name.endswith(("fc_reg.weight", "rpn_reg.weight")) else 0.85
        elif name.endswith((".scale", "conv_reg.bias")):
            tensor += 1 if name.endswith("scale") else 2
    if "58.395" not in config:  # the pixels are not divided by their deviation
        weights["backbone.conv1.weight"] /= 60
    return weights | {name: tensor for name, tensor in like.items() if name.endswith("integral.project")}


@cache
def recorded(case):
    return json.loads(RECORD.read_text(encoding="utf-8"))[case]


@cache
def state_dict(case):
    """The backbone's tensors are named as torchvision's are, so only the others' shapes are recorded."""
    with torch.device("meta"):
        resnet = get_model(recorded(case)["backbone"]).state_dict()
    like = {f"backbone.{name}": tensor for name, tensor in resnet.items() if not name.startswith("fc.")}
    like |= {name: torch.zeros(shape) for name, shape in recorded(case)["shapes"].items()}
    return lively_weights(like, recorded(case)["config"])


def save(path, case, config=None, weights=None, meta=None):
    """Write what MMEngine's runner writes after an epoch, with its log and the optimiser's state."""
    from mmengine import ConfigDict, MessageHub
    from mmengine.runner import save_checkpoint

    hub = MessageHub(str(path))
    hub.update_scalar("train/loss", 0.5)
    hub.update_info("best_score", np.float64(0.3))
    hub.update_info("dataset_meta", ConfigDict(classes=CLASSES))
    own = {"cfg": config or recorded(case)["config"], "mmengine_version": "0.10.7", "seed": 0}
    checkpoint = {
        "meta": own | {"dataset_meta": {"classes": CLASSES, "palette": [(220, 20, 60)]}} | (meta or {}),
        "state_dict": weights or state_dict(case),
        "message_hub": hub.state_dict(),
        "optimizer": torch.optim.SGD([torch.zeros(1)], 0.1).state_dict(),
        "param_schedulers": [{"milestones": Counter([8, 11])}],
    }
    save_checkpoint(checkpoint, str(path))
    return path


def rows_of(model, most=100):
    """tgrd's boxes as rows of label, score and box. For FCOS, MMDetection's score is the square of tgrd's."""
    (found,) = model.find([Picture(image())], 0.05, most)
    scores = found.scores ** (2 if model.spec.family == "fcos" else 1)
    return torch.cat([found.labels[:, None], scores[:, None], found.boxes.float()], 1)
