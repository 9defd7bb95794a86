"""The figures of reports/metrics/summary.json, with those that the paper derives from its tables."""

from collections.abc import Iterable
from statistics import fmean
from typing import Any

from tgrd.reporting.experiment import Experiment, Model, difference


def summarise(experiment: Experiment) -> dict[str, Any]:
    """Unrounded, with None for an undefined figure. With no labels, keys say `agreement` for `AP`."""
    ap = experiment.measure
    carriers = {name: _carrier(experiment, name) for name in experiment.carriers}
    pairs = [pair for carrier in carriers.values() for pair in carrier["reciprocal"].values()]
    return {
        "split": experiment.split,
        "reference": experiment.reference,
        "best": {"model": best, ap: experiment.models[best].ap()} if (best := experiment.best()) else {},
        "experts": {name: {ap: experiment.expert(name).ap()} for name in experiment.experts},
        "carriers": carriers,
        "reciprocal": {
            **{key: _range(pair[key] for pair in pairs) for key in (ap, f"{ap}_new")},
            **{key: _changes(pair[key] for pair in pairs) for key in ("delta_own", "delta_specific")},
        },
    }


def _carrier(experiment: Experiment, name: str) -> dict[str, Any]:
    initial, *trained = experiment.states(name)
    final, increments = trained[-1], experiment.increments(name)

    def against(control: Model) -> dict[str, Any]:
        gains = _defined(difference(final.ap(classes), control.ap(classes)) for classes in increments)
        return {
            experiment.measure: control.ap(),
            "steps": control.steps,
            "gain": difference(final.ap(), control.ap()),
            "gain_base": difference(final.ap(initial.classes), control.ap(initial.classes)),
            "gain_increments": _range(gains) | {"mean": fmean(gains) if gains else None},
        }

    return {
        "order": " ".join(experiment.order(name)),
        "initial": {experiment.measure: initial.ap()},
        "final": {
            experiment.measure: final.ap(),
            "steps": sum(state.steps for state in trained),
            "delta_base": difference(final.ap(initial.classes), initial.ap(initial.classes)),
        },
        "controls": {kind: against(control) for kind, control in experiment.controls(name).items()},
        "reciprocal": {
            expert: _reciprocal(experiment, expert, model)
            for expert, model in experiment.reciprocal(name).items()
        },
    }


def _reciprocal(experiment: Experiment, expert: str, model: Model) -> dict[str, Any]:
    original, own, specific = (
        experiment.expert(expert),
        experiment.experts[expert],
        experiment.specific_to(expert),
    )
    return {
        experiment.measure: model.ap(),
        f"{experiment.measure}_new": model.ap(experiment.new_to(expert)),
        "delta_own": difference(model.ap(own), original.ap(own)),
        "delta_specific": difference(model.ap(specific), original.ap(specific)),
    }


def _defined(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _range(values: Iterable[float | None]) -> dict[str, float | None]:
    known = _defined(values)
    return {"min": min(known, default=None), "max": max(known, default=None)}


def _changes(values: Iterable[float | None]) -> dict[str, float | None]:
    known = _defined(values)
    return _range(known) | {"mean_abs": fmean(map(abs, known)) if known else None}


def as_stored(node: Any) -> Any:
    """Return the summary as it is stored: with two decimals, and nothing undefined."""
    if isinstance(node, float):
        return round(node, 2) + 0.0  # never -0.0
    if not isinstance(node, dict):
        return node
    stored = {key: as_stored(value) for key, value in node.items()}
    return {key: value for key, value in stored.items() if value not in (None, {})}
