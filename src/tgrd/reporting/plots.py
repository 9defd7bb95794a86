"""The report's charts, as small PNG files whose bytes depend only on the figures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from PIL import Image

from tgrd.reporting.experiment import CONTROLS, Experiment
from tgrd.reporting.packing import encode, first_under, shrinking

_STYLE: dict[str, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "figure.dpi": 130,
}
_LIMIT = 55_000  # bytes: the page holds three charts
_CONTROL_COLOURS = {"avg_fpn": "#8e44ad", "joint": "#b8860b", "together": "#00838f"}


def idtd_heat_map(experiment: Experiment) -> bytes:
    """Draw a panel for each carrier: its row and the experts', with each step's cell ringed and numbered."""
    experts = list(experiment.experts)
    scores = [score for row in experiment.idtd.values() for score in row.values()]
    low, high = min(scores), max(scores)
    palest = low - 0.15 * (high - low) - 1e-9  # white is kept for a cell with no score
    side = max(4.6, 1.8 + 0.55 * len(experts))
    with _panels(len(experiment.carriers), side, 0.8 * side) as (figure, panels):
        for axes, carrier in zip(panels, experiment.carriers, strict=True):
            anchors, order = [carrier, *experts], experiment.order(carrier)
            table = np.array([[experiment.idtd.get(a, {}).get(e, np.nan) for e in experts] for a in anchors])
            axes.imshow(table, cmap="Blues", vmin=palest, vmax=high, aspect="auto", interpolation="nearest")
            for row, column in np.argwhere(~np.isnan(table)).tolist():
                dark = table[row, column] > low + 0.6 * (high - low)
                axes.text(
                    column,
                    row,
                    f"{table[row, column]:.3f}",
                    ha="center",
                    va="center",
                    color="w" if dark else "k",
                )
            for step, (anchor, expert) in enumerate(zip([carrier, *order], order, strict=False), start=1):
                _ring(axes, experts.index(expert), anchors.index(anchor), step)
            slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, experts)) > 6 else {}
            axes.set_xticks(range(len(experts)), experts, **slant)
            axes.set_yticks(range(len(anchors)), ["S0", *experts])
            axes.set(xlabel="Candidate expert (IDTD, lower is easier)", ylabel="Planning anchor")
            axes.set_title(f"{experiment.described(carrier)}\n{' → '.join(['S0', *order])}")
            axes.spines[:].set_visible(False)
            axes.tick_params(length=0)
        return _png(figure)


def ap_by_step(experiment: Experiment) -> bytes:
    """Draw a panel for each carrier: the base classes and each increment by step, and the controls."""
    width = max(4.8, 1.5 + 0.5 * (len(experiment.experts) + 3))
    with _panels(len(experiment.carriers), width, 4.0, sharey=True) as (figure, panels):
        for axes, carrier in zip(panels, experiment.carriers, strict=True):
            states, order = experiment.states(carrier), experiment.order(carrier)
            controls = experiment.controls(carrier)
            series = [("all so far", None, "black"), ("base", states[0].classes, "#8c8c8c")]
            for teacher, classes in zip(order, experiment.increments(carrier), strict=True):
                series.append((f"from {teacher}", classes, _colour(experiment, teacher)))
            for label, subset, colour in series:
                values = np.array([model.ap(subset) for model in [*states, *controls.values()]], dtype=float)
                if not np.isnan(values).all():
                    line: dict[str, Any] = {
                        "color": colour,
                        "ms": 6 if subset is None else 4,
                        "clip_on": False,
                    }
                    axes.plot(
                        values[: len(states)], "o-", label=label, lw=2.4 if subset is None else 1.2, **line
                    )
                    axes.plot(range(len(states), len(values)), values[len(states) :], "D", **line)
            if controls:
                axes.axvspan(len(states) - 0.5, len(states) + len(controls) - 0.5, color="#f0f0f0", zorder=0)
            ticks = [f"S{step}" for step in experiment.steps(carrier)]
            ticks += [CONTROLS[kind].replace(" ", "\n") for kind in controls]
            axes.set_xticks(range(len(ticks)), ticks, fontsize=8)
            axes.set(
                title=experiment.described(carrier), ylabel=experiment.measure, xlim=(-0.3, len(ticks) - 0.5)
            )
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)  # below the panel
        return _png(figure)


def loss_curves(experiment: Experiment) -> bytes | None:
    """Draw the total loss of every training, or return None when nothing was trained."""
    first = [(name, [f"experts/{name}"], _colour(experiment, name)) for name in experiment.experts]
    for index, carrier in enumerate(experiment.carriers):
        first.append(
            (f"S0 {carrier}", experiment.state_keys(carrier)[:1], str(0.6 * index / len(experiment.carriers)))
        )
    groups = {}
    for carrier in experiment.carriers:
        groups[f"{carrier}: progressive and controls"] = [
            ("progressive", experiment.state_keys(carrier)[1:], "black"),
            *(
                (name, [f"controls/{carrier}/{kind}"], _CONTROL_COLOURS[kind])
                for kind, name in CONTROLS.items()
            ),
        ]
        groups[f"{carrier}: reciprocal"] = [
            (name, [f"reciprocal/{carrier}/{name}"], _colour(experiment, name)) for name in experiment.experts
        ]
    groups["Experts and initial carriers"] = first
    drawn = {
        title: [
            (label, points, colour) for label, keys, colour in lines if (points := _joined(experiment, keys))
        ]
        for title, lines in groups.items()
    }
    drawn = {title: lines for title, lines in drawn.items() if lines}
    if not drawn:
        return None
    with _panels(len(drawn), 4.8, 2.7) as (figure, panels):
        for axes, (title, lines) in zip(panels, drawn.items(), strict=True):
            for label, points, colour in lines:
                axes.plot(
                    *zip(*points, strict=True),
                    "." if len(points) == 1 else "-",
                    label=label,
                    color=colour,
                    lw=1.2,
                )
            axes.set(title=title, xlabel="step", ylabel="total loss", ylim=(0, None))
            axes.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=EngFormatter(sep=""))
            axes.legend(loc="upper right", ncols=2 if len(lines) > 3 else 1)
        return _png(figure)


def _joined(experiment: Experiment, keys: list[str]) -> list[tuple[int, float]]:
    """These trainings' curves, end to end."""
    points: list[tuple[int, float]] = []
    for key in keys:
        start = points[-1][0] if points else 0
        points += [(start + int(row["step"]), float(row["total"])) for row in experiment.curves.get(key, ())]
    return points


def _colour(experiment: Experiment, expert: str) -> str:
    return f"C{list(experiment.experts).index(expert) % 10}"


def _ring(axes: Axes, x: int, y: int, step: int) -> None:
    axes.fill(
        x + np.array([-1, 1, 1, -1]) * 0.46,
        y + np.array([-1, -1, 1, 1]) * 0.45,
        fill=False,
        ec="#d9480f",
        lw=2,
    )
    badge = {"boxstyle": "circle,pad=0.2", "fc": "#d9480f", "ec": "none"}
    axes.text(
        x - 0.38, y - 0.34, str(step), color="w", size=8, weight="bold", ha="center", va="center", bbox=badge
    )


@contextmanager
def _panels(
    count: int, width: float, height: float, sharey: bool = False
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Two to a row, in a style that no user's matplotlibrc changes."""
    columns, rows = min(count, 2), math.ceil(count / 2)
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
        for spare in panels[count:]:
            spare.remove()
        yield figure, panels[:count]


def _png(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    versions = chain([(image, 256), (image, 64)], ((smaller, 24) for smaller in shrinking(image)))
    palettes = (
        one.quantize(colours, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        for one, colours in versions
    )
    return first_under(_LIMIT, (encode(one, "PNG") for one in palettes))
