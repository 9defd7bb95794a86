"""Which classes gained and which lost, as one HTML card for each pair of models."""

import math
from html import escape

from tgrd.reporting.experiment import Experiment, Model, control_in_words
from tgrd.reporting.table import Number

_MOST_BARS = 100
_NAMED = 3


def cards(experiment: Experiment, carrier: str) -> str:
    """Return the final carrier against each control, then each reciprocal detector against its expert."""
    changes = {
        f"Final carrier against {control_in_words(kind)}": _changes(experiment.final(carrier), control)
        for kind, control in experiment.controls(carrier).items()
    } | {
        f"Reciprocal {expert} against expert {expert}": _changes(model, experiment.expert(expert))
        for expert, model in experiment.reciprocal(carrier).items()
    }
    reach = max([1.0, *(abs(change) for found in changes.values() for change, _ in found)])
    drawn = "".join(_card(title, found, reach) for title, found in changes.items() if found)
    return f"<div class=cards>{drawn}</div>"


def _changes(after: Model, before: Model) -> list[tuple[float, str]]:
    """Over the classes that both have, the largest gain first."""
    names = [name for name in after.per_class if name in before.per_class]
    return sorted(
        ((round(after.per_class[name] - before.per_class[name], 1), name) for name in names), reverse=True
    )


def _card(title: str, changes: list[tuple[float, str]], reach: float) -> str:
    gains = [entry for entry in changes if entry[0] > 0]
    losses = [entry for entry in reversed(changes) if entry[0] < 0]
    lines = []
    for tone, word, entries in (("gain", "up", gains), ("loss", "down", losses)):
        named = [
            f"{escape(name)} <span class={tone}>{Number(change, signed=True)}</span>"
            for change, name in entries[:_NAMED]
        ]
        lines.append(f"<p><b>{len(entries)} {word}</b>{': ' * bool(named)}{', '.join(named)}</p>")
    bars = _bars([change for change, _ in changes], reach)
    return f"<article><h3>{escape(title)}</h3>{bars}{''.join(lines)}</article>\n"


def _bars(changes: list[float], reach: float) -> str:
    shown = changes[:: math.ceil(len(changes) / _MOST_BARS)]
    heights = [round(-50 * change / reach) for change in shown]
    paths = {
        tone: "".join(f"M{x} 0v{height}" for x, height in enumerate(heights) if height * sign > 0)
        for tone, sign in (("gain", -1), ("loss", 1))
    }
    return (
        f'<svg viewBox="-.5 -50 {len(shown)} 100" preserveAspectRatio="none" aria-hidden="true">'
        f'<path d="M-.5 0h{len(shown)}" stroke="#8a93a3"/>'
        + "".join(f'<path class="{tone}" d="{path}"/>' for tone, path in paths.items())
        + "</svg>"
    )
