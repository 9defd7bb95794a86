"""The `mmdetection` variant and the `coco` preset against MMDetection 3.3, on equal weights and inputs.

MMDetection gets an environment of its own, which borrows the active one's torch. In the repository:

    python -m venv --without-pip ../mmdetection
    python -c "import site; print(*site.getsitepackages())" \\
        > "$(echo ../mmdetection/lib/*/site-packages)/borrowed.pth"
    ../mmdetection/bin/python -m pip install --no-deps mmdet==3.3.0 mmengine==0.10.7 mmcv-lite==2.1.0 \\
        addict scipy shapely termcolor terminaltables yapf
    PYTHONPATH=src ../mmdetection/bin/python -m benchmarks.mmdetection
"""

import argparse
import copy
import json
import re

import torch

from benchmarks import mmdetection_models as theirs
from tests.detectors import recorded
from tests.detectors.batches import FAMILIES
from tests.detectors.recorded import STEPS_PER_EPOCH
from tgrd.config.training import Train
from tgrd.projects.render import load_preset
from tgrd.training.optimizer import Optimizer
from tgrd.training.schedule import Schedule

BEST = 10  # boxes that are compared
RATE_STEPS = (0, 100, 499, 500, 7 * STEPS_PER_EPOCH, 8 * STEPS_PER_EPOCH + 1, 11 * STEPS_PER_EPOCH + 1)


def relative(ours, wanted):
    ours, wanted = torch.as_tensor(ours, dtype=torch.float64), torch.as_tensor(wanted, dtype=torch.float64)
    return ((ours - wanted).norm() / wanted.norm().clamp(min=1e-30)).item()


def compare_start(detector, model):
    """The largest gap in mean or deviation between new weights of a layer, in standard errors."""
    ours, gaps = detector.state_dict(), [0.0]
    for name, wanted in model.named_parameters():
        mine = theirs.as_theirs(ours, name, detector)
        if name.startswith("backbone."):  # it starts from ImageNet's weights
            continue
        if wanted.dim() < 2:
            assert torch.allclose(mine, wanted), f"{name} starts at another value"
        else:
            error = wanted.std().item() * (2 / wanted.numel()) ** 0.5
            gaps += [abs(stat(mine) - stat(wanted)).item() / error for stat in (torch.mean, torch.std)]
    return max(gaps)


def compare_step(detector, model):
    """MMDetection's optimiser and the preset's each take one step. Gives the gap between the changes."""
    from mmengine.optim import build_optim_wrapper

    family = detector.spec.family
    config, settings = theirs.read_config(family), preset_settings(family)
    before = copy.deepcopy(model.state_dict())
    for module in (detector, model):  # so small that weight decay is a good part of the step
        for parameter in module.parameters():
            if parameter.grad is not None:
                parameter.grad *= 1e-3
    for module in (detector, model):  # in fp32, such a step would be lost in rounding
        module.double()
    Optimizer(detector, settings, torch.device("cpu"), torch.float32).step(0, settings.lr)
    build_optim_wrapper(model, config.optim_wrapper).optimizer.step()
    ours = detector.state_dict()
    return max(
        relative(theirs.as_theirs(ours, name, detector) - before[name], after - before[name])
        for name, after in model.named_parameters()
        if after.requires_grad and (after != before[name]).any()
    )


def preset_settings(family):
    return Train(**load_preset("coco")["train"]).resolved(family, {})


def published_rates(family):
    from mmengine.registry import PARAM_SCHEDULERS

    config = theirs.read_config(family)
    optimizer = torch.optim.SGD([torch.zeros(1)], config.optim_wrapper.optimizer.lr)
    warm_up, decay = (
        PARAM_SCHEDULERS.build(entry | {"optimizer": optimizer}) for entry in config.param_scheduler
    )
    rates = []
    optimizer.step()
    for step in range(1 + max(RATE_STEPS)):
        rates += [optimizer.param_groups[0]["lr"]] * (step in RATE_STEPS)
        warm_up.step()
        if (step + 1) % STEPS_PER_EPOCH == 0:
            decay.step()
    return dict(zip(RATE_STEPS, rates, strict=True))


def compare(family, classes, size, **architecture):
    """Print the gaps, and give MMDetection's figures."""
    detector, batch = (
        recorded.fresh_detector(family, classes, **architecture),
        recorded.crowded_batch(size, classes),
    )
    model = theirs.build_like(detector)
    start, gaps = compare_start(detector, model), {}
    theirs.copy_weights(recorded.draw_weights(detector), model)
    best = theirs.predictions(model, batch)[:BEST]
    assert len(best) == BEST
    gaps["best boxes"] = relative(recorded.best_boxes(detector, batch, BEST), best)

    found, wanted = recorded.losses_and_gradient(detector, batch), theirs.losses(model, batch)
    wanted["gradient"] = recorded.gradient_norm(model)
    assert found.keys() == wanted.keys()
    gradients = {name: tensor.grad for name, tensor in detector.named_parameters() if tensor.requires_grad}
    trained = {name: tensor for name, tensor in model.named_parameters() if tensor.requires_grad}
    assert {theirs.our_name(name, detector) for name in trained} == set(gradients), (
        "other weights are trained"
    )
    gaps["a layer's gradient"] = max(
        relative(theirs.as_theirs(gradients, name, detector), tensor.grad) for name, tensor in trained.items()
    )
    gaps["a layer's step"] = compare_step(detector, model)
    rates, schedule = published_rates(family), Schedule(preset_settings(family), 12 * STEPS_PER_EPOCH)
    gaps["learning rate"] = max(relative(schedule.lr(step), rate) for step, rate in rates.items())

    backbone = detector.spec.architecture.backbone
    print(f"{family}: {backbone}, {classes} classes, 3 images of {size[0]} × {size[1]}")
    for name, value in wanted.items():
        print(f"  {name:20} {relative(found[name], value):8.1e}   {found[name]:11.6f} against {value:11.6f}")
    for name, gap in gaps.items():
        print(f"  {name:20} {gap:8.1e}")
    print(f"  each layer's initial mean and deviation agree within {start:.1f} standard errors", flush=True)
    rows = [[round(value, 5) for value in row] for row in best.tolist()]
    return {"losses": wanted, "best": rows, "trained": len(gradients), "rates": rates}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--record", action="store_true", help="compare narrow models, and write the tests' figures"
    )
    parser.add_argument(
        "--size", type=int, nargs=2, default=(256, 352), help="height and width, multiples of 32"
    )
    args = parser.parse_args()
    theirs.import_without_compiled_part()
    torch.manual_seed(0)
    print("Each first figure is the difference from MMDetection's value, relative to it.")
    if not args.record:
        for family in FAMILIES:
            compare(family, 80, tuple(args.size))
        return
    narrow = recorded.NARROW_CLASSES, recorded.NARROW_SIZE
    text = json.dumps({family: compare(family, *narrow, **recorded.NARROW) for family in FAMILIES}, indent=1)
    rows_on_one_line = re.sub(r"\[[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text)
    recorded.RECORD.write_text(rows_on_one_line + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
