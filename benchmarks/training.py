"""Training images per second against a stock torchvision loop, on the same model, weights and batch.

The stock loop is fp32 with torch's default optimiser, and is spared its resizing. torchvision has no GFL,
so GFL is set against its FCOS, which has the same towers and a narrower last layer. Steps alternate between
the loops, and the median step counts.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.detectors.batches import FAMILIES, SMALL, make_batch
from tests.detectors.stock import stock_inputs, stock_twin
from tgrd.config.architecture import Architecture
from tgrd.data.batch import Batch
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build
from tgrd.runtime.device import pick_device, pick_precision

CLASSES = tuple(map(str, range(80)))
CPU_SIZED = SMALL | {"width": 64, "level_reach": 4, "bins": 8, "box_head_width": 256}
# name: the architecture, an image's height and width, images and boxes in each, the optimiser, timed steps
SIZES = {
    "small": (Architecture(**CPU_SIZED), (96, 96), 8, 3, "AdamW", 30),
    "r50": (Architecture(), (480, 640), 1, 7, "SGD", 3),
}
Step = Callable[[], None]


def stepper(model: torch.nn.Module, losses: Callable[[], dict], optimizer: str, **options: bool) -> Step:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    momentum = {"momentum": 0.9} if optimizer == "SGD" else {}
    # The rate is tiny so that every loop does the same work at every step.
    update = getattr(torch.optim, optimizer)(trained, lr=1e-7, weight_decay=1e-4, **momentum, **options)

    def step() -> None:
        total = sum(losses().values())
        total.backward()
        update.step()
        update.zero_grad()
        if not total.isfinite():  # this also waits for a GPU
            raise RuntimeError("The loss is not finite.")

    return step


def detector_for(family: str, architecture: Architecture, batch: Batch) -> torch.nn.Module:
    torch.manual_seed(0)
    spec = Spec(family=family, classes=CLASSES, architecture=architecture, image_size=batch.sizes[0])
    detector = build(spec).to(batch.pixels.device)
    for name, parameter in detector.named_parameters():
        if name.endswith("bn3.weight"):  # with frozen norm, a random ResNet-50's activations would explode
            parameter.data.fill_(0.2)
    return detector


def our_step(
    family: str, architecture: Architecture, batch: Batch, optimizer: str, dtype: torch.dtype
) -> Step:
    detector = detector_for(family, architecture, batch)

    def losses() -> dict:
        with torch.autocast(batch.pixels.device.type, dtype, enabled=dtype != torch.float32):
            return detector.loss(detector.features(batch), batch).terms

    return stepper(detector, losses, optimizer, fused=True)


def stock_step(family: str, architecture: Architecture, batch: Batch, optimizer: str) -> Step:
    family = "fcos" if family == "gfl" else family
    twin = stock_twin(detector_for(family, architecture, batch)).to(batch.pixels.device)
    images, targets = stock_inputs(batch, family)
    return stepper(twin, lambda: twin(images, targets), optimizer)


def median_seconds(steps: list[Step], rounds: int) -> list[float]:
    seconds: list[list[float]] = [[] for _ in steps]
    for _ in range(1 + rounds):
        for step, taken in zip(steps, seconds, strict=True):
            start = time.perf_counter()
            step()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in seconds]  # the first round warms up


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--steps", type=int, help="timed steps of each loop")
    args = parser.parse_args()
    device = pick_device()
    dtype = pick_precision("auto", device)
    print(f"Images/s on {device} with {torch.get_num_threads()} threads; the default precision is {dtype}.\n")
    print("| Size | Family | Stock | Ours, fp32 | Ratio | Ours, default | Ratio |\n" + "|---" * 7 + "|")
    for size in args.sizes:
        architecture, shape, images, boxes, optimizer, rounds = SIZES[size]
        batch = make_batch([shape] * images, boxes, len(CLASSES)).to(device)
        for family in args.families:
            case = (family, architecture, batch, optimizer)
            steps = [stock_step(*case), our_step(*case, torch.float32), our_step(*case, dtype)]
            stock, *ours = (images / seconds for seconds in median_seconds(steps, args.steps or rounds))
            cells = " | ".join(f"{rate:.2f} | {rate / stock:.2f}×" for rate in ours)
            print(f"| {size} | {family} | {stock:.2f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
