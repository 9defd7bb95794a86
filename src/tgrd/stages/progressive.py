"""One step of a carrier's trajectory: S_k from S_{k-1} and the next expert."""

import copy

from tgrd.common.files import read_json
from tgrd.config import paths
from tgrd.config.method import Idtd
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Holdings
from tgrd.detectors.base import Detector
from tgrd.detectors.model_file import load, load_handover
from tgrd.method.planner import easiest
from tgrd.method.probing import measure
from tgrd.method.progressive import afd_objective
from tgrd.method.turns import turns
from tgrd.method.vocabulary import extend
from tgrd.training.fitting import fit, seed_training


def run(params: Params, carrier: str, step: str) -> None:
    k, settings = int(step), params.progressive
    key = f"carriers/step{k}/{carrier}"
    source = paths.model(f"carriers/step{k - 1}/{carrier}")
    previous = load(source)
    plan = read_json(paths.PLANS / f"{carrier}.json")
    remaining = [name for name in plan["order"] if name not in previous.history.teachers]
    teacher = remaining[0]
    if plan["replan"] and k > 1 and len(remaining) > 1:
        teacher = _replan(params, carrier, previous, remaining, Idtd(**plan["replan"]))
    visited = [*previous.history.teachers, teacher]
    teaching = visited if settings.teachers == "visited" else [teacher]
    experts = [load(paths.model(f"experts/{name}")) for name in teaching]

    data, holdings = Dataset.load(paths.LABELS / "train.npz"), Holdings.load(paths.HOLDINGS)
    classes, holders = (
        (experts[-1].classes, visited) if settings.grow == "stepwise" else (data.classes, plan["order"])
    )

    # One schedule is one training, which gets the controls' new class rows and batches.
    is_one, count = settings.schedule == "continuous", len(plan["order"])
    seed = seed_training(params.seed, f"controls/{carrier}" if is_one else key)
    if is_one and k > 1:
        seed_training(params.seed, key)  # or each step would draw the same new rows
    student = previous.with_classes(extend(previous.classes, classes))
    fit(
        params,
        key,
        afd_objective(student, experts, settings.afd, separate=len(experts) > 1),
        data.take(holdings.cumulative(holders)),
        seed=seed,
        epochs=settings.epochs * (count if is_one else 1),
        overrides=settings.train,
        part=lambda whole: turns(whole, count, settings)[k - 1] if is_one else whole,
        handover=load_handover(source) if is_one else None,
        teachers=visited,
    )


def _replan(params: Params, name: str, carrier: Detector, remaining: list[str], settings: Idtd) -> str:
    """Return the easiest remaining expert for the real carrier, where the plan uses the last expert's row."""
    detectors = {name: copy.deepcopy(carrier)} | {
        expert: load(paths.model(f"experts/{expert}")) for expert in remaining
    }
    pairs = [(name, expert) for expert in remaining]
    images = Dataset.load(paths.SHARED_DATA)
    table = measure(detectors, pairs, settings, params.train.image_size, params.runtime, images)
    return easiest(table[name], remaining)
