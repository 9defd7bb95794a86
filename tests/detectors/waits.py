"""Count, on a CPU, the calls of a training step at which a GPU would be waited for. Also a script."""

import sys
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

from tests.detectors.batches import CLASSES, FAMILIES, make_batch, small_detector
from tgrd.config.method import Afd
from tgrd.detectors.faster_rcnn import proposals
from tgrd.method.progressive import FeatureDistillation
from tgrd.training.objective import Objective

READS = {"item", "tolist", "cpu", "numpy", "__bool__", "__int__", "__float__", "__index__", "equal"}
SIZED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount", "nms"}


class Waits(TorchFunctionMode):
    """Values read back, results whose size depends on values, and copies to the device that block."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        # `send` does not block on CUDA.
        if sys._getframe(1).f_code.co_name != "send" and _waits(name, args, kwargs):
            self.counts[name] += 1
        return function(*args, **kwargs)


def _waits(name, args, kwargs):
    if name in ("__getitem__", "__setitem__"):
        index = args[1] if isinstance(args[1], tuple) else (args[1],)
        tensors = [part for part in index if torch.is_tensor(part)]
        copies_value = name == "__setitem__" and tensors and not torch.is_tensor(args[2])
        copies_index = any(isinstance(part, list) for part in index)
        return copies_value or copies_index or any(part.dtype == torch.bool for part in tensors)
    if name == "to":
        names_device = "device" in kwargs or any(
            isinstance(argument, torch.device | str) for argument in args
        )
        return names_device and not kwargs.get("non_blocking")
    if name in ("tensor", "as_tensor"):
        return "device" in kwargs
    if name == "where":
        return len(args) == 1
    if name == "repeat_interleave":
        return torch.is_tensor(args[1])
    return name == "new_tensor" or name in READS | SIZED_BY_VALUES


def waits_of_a_step(family, distil=False, side=256, shrink=1, **architecture):
    """Forward, backward and reading the losses, for 16 images of mixed sizes."""
    own = {"backbone": "yolov8n"} if family == "yolo" else {"strides": None, "train_proposals": 2000}
    student, teacher = (small_detector(family, CLASSES, seed, **own | architecture) for seed in (0, 1))
    objective = FeatureDistillation(student, [teacher], Afd()) if distil else Objective(student)
    batch = make_batch([(side - shrink * image, side - 2 * shrink * image) for image in range(16)])
    # Only a CPU splits the proposals' NMS by level, which test_families.py checks.
    with mock.patch.object(proposals, "_MAX_JOINT_NMS", sys.maxsize), Waits() as waits:
        losses = torch.stack(list(objective(batch).values()))
        losses.sum().backward()
        losses.tolist()
    return waits.counts


if __name__ == "__main__":
    for name in (*FAMILIES, "yolo"):
        for with_teacher in (False, True):
            counts = waits_of_a_step(name, with_teacher, side=448)
            print(name, "with AFD" if with_teacher else "alone", counts.total(), dict(counts))
