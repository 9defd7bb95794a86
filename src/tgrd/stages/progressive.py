"""One step of a carrier's trajectory: S_k from S_{k-1} and the next expert."""

import copy

from tgrd.common.files import read_json
from tgrd.config import paths
from tgrd.config.method import Idtd
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Holdings
from tgrd.detectors.base import Detector
from tgrd.detectors.model_file import load
from tgrd.method.planner import easiest
from tgrd.method.probing import measure
from tgrd.method.progressive import afd_objective
from tgrd.method.vocabulary import extend
from tgrd.training.fitting import fit, seed_training


def run(params: Params, carrier: str, step: str) -> None:
    k, settings = int(step), params.progressive
    key = f"carriers/step{k}/{carrier}"
    previous = load(paths.model(f"carriers/step{k - 1}/{carrier}"))
    plan = read_json(paths.PLANS / f"{carrier}.json")
    remaining = [name for name in plan["order"] if name not in previous.history.teachers]
    teacher = remaining[0]
    if plan["replan"] and k > 1 and len(remaining) > 1:
        teacher = _replan(params, carrier, previous, remaining, Idtd(**plan["replan"]))
    visited = [*previous.history.teachers, teacher]
    expert = load(paths.model(f"experts/{teacher}"))

    data, holdings = Dataset.load(paths.LABELS / "train.npz"), Holdings.load(paths.HOLDINGS)
    classes, holders = (
        (expert.classes, visited) if settings.grow == "stepwise" else (data.classes, plan["order"])
    )

    seed = seed_training(params.seed, key)
    student = previous.with_classes(extend(previous.classes, classes))
    steps = len(plan["order"])
    fit(
        params,
        key,
        afd_objective(student, [expert], settings.afd),
        data.take(holdings.cumulative(holders)),
        seed=seed,
        epochs=settings.epochs,
        overrides=settings.train,
        window=((k - 1) / steps, k / steps) if settings.schedule == "continuous" else (0.0, 1.0),
        teachers=visited,
    )


def _replan(params: Params, name: str, carrier: Detector, remaining: list[str], settings: Idtd) -> str:
    """The easiest remaining expert for the real carrier, where the plan uses the last expert's row."""
    detectors = {name: copy.deepcopy(carrier)} | {
        expert: load(paths.model(f"experts/{expert}")) for expert in remaining
    }
    pairs = [(name, expert) for expert in remaining]
    images = Dataset.load(paths.SHARED_DATA)
    table = measure(detectors, pairs, settings, params.train.image_size, params.runtime, images)
    return easiest(table[name], remaining)
