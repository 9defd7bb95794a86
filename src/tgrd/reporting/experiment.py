"""Everything that one run of the pipeline measured, as the report reads it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from tgrd.reporting.losses import Rows

CONTROLS = {"avg_fpn": "Avg-FPN KD", "joint": "Joint training", "together": "All together"}
_FAMILIES = {
    "retinanet": "RetinaNet",
    "fcos": "FCOS",
    "faster_rcnn": "Faster R-CNN",
    "gfl": "GFL",
    "yolo": "YOLO",
}


@dataclass(frozen=True)
class Model:
    """One model's entry in reports/evaluation. `steps` and `images` are those of its own training."""

    family: str
    classes: Sequence[str]
    metrics: dict[str, Any]
    teachers: Sequence[str] = ()
    steps: int = 0
    images: int = 0
    parameters: int = 0
    samples: Sequence[dict[str, Any]] = ()

    @property
    def per_class(self) -> dict[str, float]:
        return self.metrics["per_class"]

    def ap(self, classes: Iterable[str] | None = None) -> float | None:
        """Over these classes, or all of its own. None when none of them has an object to find."""
        if classes is None:
            return self.metrics.get("AP")
        values = [self.per_class[name] for name in classes if name in self.per_class]
        return fmean(values) if values else None


@dataclass(frozen=True)
class Experiment:
    """The files that the report stage reads. Models and curves are keyed as in `config.paths.model`."""

    classes: Sequence[str]
    shared: Sequence[str]
    experts: dict[str, Sequence[str]]  # each one's classes, the shared ones included
    idtd: dict[str, dict[str, float]]
    plan: dict[str, Sequence[str]]
    models: dict[str, Model]
    fidelity: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    curves: dict[str, Rows] = field(default_factory=dict)
    split: str = "val"
    reference: str = "labels"

    @property
    def measure(self) -> str:
        """What the figures are called: with no labels, AP against the experts' predictions is agreement."""
        return "agreement" if self.reference == "agreement" else "AP"

    @property
    def carriers(self) -> list[str]:
        return list(self.plan)

    def expert(self, name: str) -> Model:
        return self.models[f"experts/{name}"]

    def state_keys(self, carrier: str) -> list[str]:
        return [f"carriers/step{step}/{carrier}" for step in self.steps(carrier)]

    def steps(self, carrier: str) -> list[int]:
        """Return the k of each state. A merge has only the first and the last."""
        return [k for k in range(len(self.experts) + 1) if f"carriers/step{k}/{carrier}" in self.models]

    def states(self, carrier: str) -> list[Model]:
        """S0 to SK."""
        return [self.models[key] for key in self.state_keys(carrier)]

    def final(self, carrier: str) -> Model:
        return self.states(carrier)[-1]

    def order(self, carrier: str) -> list[str]:
        """Return the order really taken, which re-planning can make differ from the plan."""
        return list(self.final(carrier).teachers)

    def increments(self, carrier: str) -> list[list[str]]:
        """Return the classes that each step's teacher is the first to know; there may be none."""
        known, increments = list(self.states(carrier)[0].classes), []
        for teacher in self.order(carrier):
            increments.append(_without(self.experts[teacher], known))
            known += increments[-1]
        return increments

    def controls(self, carrier: str) -> dict[str, Model]:
        keys = {kind: f"controls/{carrier}/{kind}" for kind in CONTROLS}
        return {kind: self.models[key] for kind, key in keys.items() if key in self.models}

    def reciprocal(self, carrier: str) -> dict[str, Model]:
        keys = {expert: f"reciprocal/{carrier}/{expert}" for expert in self.experts}
        return {expert: self.models[key] for expert, key in keys.items() if key in self.models}

    def finals(self) -> dict[str, str]:
        """Return the key of every model that ends with all classes, and what a sentence calls it."""
        finals = {}
        for carrier in self.carriers:
            shown = self.described(carrier)
            finals[self.state_keys(carrier)[-1]] = f"the final {shown} carrier"
            for kind in self.controls(carrier):
                finals[f"controls/{carrier}/{kind}"] = f"the {shown} control by {control_in_words(kind)}"
            for expert in self.reciprocal(carrier):
                finals[f"reciprocal/{carrier}/{expert}"] = (
                    f"{self.described(expert)}, taught by the {shown} carrier"
                )
        return finals

    def best(self) -> str | None:
        """Return the key of the final model that scores highest, whichever training made it."""
        scores = {key: ap for key in self.finals() if (ap := self.models[key].ap()) is not None}
        return max(scores, key=scores.__getitem__, default=None)

    def specific_to(self, expert: str) -> list[str]:
        return _without(self.experts[expert], self.shared)

    def new_to(self, expert: str) -> list[str]:
        return _without(self.classes, self.experts[expert])

    def described(self, member: str) -> str:
        """Return an expert's or a carrier's name, with its family."""
        family = (self.expert(member) if member in self.experts else self.states(member)[0]).family
        shown = _FAMILIES.get(family, family)
        return shown if member == family else f"{member} ({shown})"


def control_in_words(kind: str) -> str:
    """Return what a sentence calls this control."""
    return CONTROLS[kind].replace("Joint", "joint").replace("All", "all experts")


def difference(after: float | None, before: float | None) -> float | None:
    return None if after is None or before is None else after - before


def _without(classes: Sequence[str], others: Sequence[str]) -> list[str]:
    known = set(others)
    return [name for name in classes if name not in known]
