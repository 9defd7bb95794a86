"""The figures that the paper prints for MS COCO (Li et al., Socialized Detector Learning, Tables 1 to 3)."""

from dataclasses import replace

from tgrd.reporting import tables
from tgrd.reporting.experiment import Experiment, Model
from tgrd.reporting.table import Table

_EXPERTS = {"t1": "retinanet", "t2": "fcos", "t3": "faster_rcnn", "t4": "gfl"}
_IDTD = {
    "retinanet": {"t1": 0.5463, "t2": 1.2115, "t3": 0.5588, "t4": 0.6411},
    "faster_rcnn": {"t1": 0.5148, "t2": 1.1658, "t3": 0.2318, "t4": 0.5473},
    "t1": {"t2": 1.1792, "t3": 0.5514, "t4": 0.4862},
    "t2": {"t1": 1.1392, "t3": 1.0478, "t4": 1.1748},
    "t3": {"t1": 0.5075, "t2": 1.1638, "t4": 0.5403},
    "t4": {"t1": 0.4639, "t2": 1.1745, "t3": 0.5478},
}
_ORDERS = {"retinanet": ("t1", "t4", "t3", "t2"), "faster_rcnn": ("t3", "t1", "t4", "t2")}
_PROGRESSIVE = {  # S0 to S4, then Avg-FPN KD: AP over all, the base, and each increment
    "retinanet": [
        (37.3, 37.3),
        (35.9, 39.2, 22.8),
        (35.1, 40.5, 22.6, 26.4),
        (34.5, 39.6, 19.8, 39.4, 24.1),
        (32.8, 39.5, 21.0, 22.2, 38.7, 22.0),
        (30.2, 37.9, 14.5, 18.5, 37.2, 19.3),
    ],
    "faster_rcnn": [
        (40.0, 40.0),
        (38.8, 39.0, 38.0),
        (36.3, 40.0, 39.3, 18.5),
        (34.5, 39.7, 39.2, 20.4, 23.0),
        (33.2, 39.1, 39.1, 21.3, 25.5, 23.8),
        (30.6, 39.6, 36.5, 13.5, 15.3, 20.9),
    ],
}
_ORIGINAL = [(35.5, 22.5), (40.0, 31.7), (39.8, 40.2), (38.8, 26.5)]  # t1 to t4: AP over own, specific
_RECIPROCAL = {  # t1 to t4: AP over own, specific, new, all
    "retinanet": [
        (35.9, 22.3, 25.8, 32.1),
        (39.2, 30.6, 25.6, 34.1),
        (40.1, 40.7, 23.2, 33.7),
        (38.9, 27.8, 28.4, 35.0),
    ],
    "faster_rcnn": [
        (35.5, 22.4, 24.2, 31.2),
        (39.6, 30.7, 24.5, 33.9),
        (39.9, 40.6, 20.8, 32.8),
        (38.7, 26.5, 26.6, 34.1),
    ],
}
_BASE = ("base 1", "base 2", "base 3", "base 4")


def published() -> Experiment:
    """Return the paper's run. It gives no AP per class, so each "class" here is a group of ten of COCO's."""
    models = {}
    for (expert, family), (own, specific) in zip(_EXPERTS.items(), _ORIGINAL, strict=True):
        models[f"experts/{expert}"] = _model(family, own, _own_groups(expert, own, specific))
    for carrier, order in _ORDERS.items():
        keys = [*(f"carriers/step{step}/{carrier}" for step in range(5)), f"controls/{carrier}/avg_fpn"]
        for key, (overall, base, *increments) in zip(keys, _PROGRESSIVE[carrier], strict=True):
            groups = dict.fromkeys(_BASE, base) | dict(zip(order, increments, strict=False))
            models[key] = replace(_model(carrier, overall, groups), teachers=order[: len(increments)])
        for expert, (own, specific, new, overall) in zip(_EXPERTS, _RECIPROCAL[carrier], strict=True):
            groups = dict.fromkeys(_EXPERTS, new) | _own_groups(expert, own, specific)
            models[f"reciprocal/{carrier}/{expert}"] = _model(_EXPERTS[expert], overall, groups)
    experts = {expert: (*_BASE, expert) for expert in _EXPERTS}
    return Experiment((*_BASE, *_EXPERTS), _BASE, dict(experts), _IDTD, dict(_ORDERS), models)


def published_tables() -> list[Table]:
    """Tables 1 to 3 in the report's layout, each marked as the paper's."""
    paper = published()
    steps = tables.progressive(paper)
    note = (
        "The carrier and the control both train for 48 epochs. The last two figures of RetinaNet's S3 "
        "look swapped; they are shown as printed."
    )
    found = [
        replace(tables.planning(paper), note=""),
        Table("", steps.columns[:-1], [row[:-1] for row in steps.rows], note),  # it counts no steps
        replace(tables.reciprocal(paper), note=""),
    ]
    caption = "The paper's Table {}, as published for MS COCO with R50-FPN. Not measured here."
    return [replace(table, caption=caption.format(number)) for number, table in enumerate(found, start=1)]


def _own_groups(expert: str, own: float, specific: float) -> dict[str, float]:
    """The base groups get the figure that makes the mean over the expert's five groups the printed one."""
    return dict.fromkeys(_BASE, (5 * own - specific) / 4) | {expert: specific}


def _model(family: str, overall: float, groups: dict[str, float]) -> Model:
    return Model(family, list(groups), {"AP": overall, "per_class": groups})
