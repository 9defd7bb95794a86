"""Write the tables and the figure of claim.md from the outputs of `tgrd compare --json` beside it.

python docs/results/claim.py
"""

import json
import re
from pathlib import Path

from matplotlib.figure import Figure

from tgrd.reporting.table import Number

HERE = Path(__file__).parent
CARRIER = "carriers.retinanet"
MODELS = {"final": "The paper's recipe", "controls.avg_fpn": "Avg-FPN KD", "controls.joint": "Joint training"}
CHANGES = {
    (("progressive.afd.weight", 0),): "No distillation",
    (("plan.order", "reverse"),): "The experts in reverse order",
    (("progressive.grow", "at_once"),): "All classes from the start",
    (("progressive.grow", "at_once"), ("progressive.schedule", "continuous")): "That, and one schedule",
}


def groups(name):
    """Return a comparison's groups of runs, the shortest training first."""
    return sorted(json.loads((HERE / f"claim-{name}.json").read_text())["groups"], key=steps)


def steps(group):
    return round(group["metrics"][f"{CARRIER}.final.steps"]["mean"])


def ap(group, model):
    return group["metrics"][f"{CARRIER}.{model}.AP"]


def with_spread(figure):
    return f"{figure['mean']:.1f}" + (f" ± {figure['sd']:.1f}" if "sd" in figure else "")


def with_interval(gap):
    mean, *ends = (Number(value, signed=True) for value in (gap["mean"], *gap.get("interval", ())))
    return f"{mean} ({ends[0]} to {ends[1]})" if ends else str(mean)


def table(heads, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *rows))


def budgets(name):
    controls = list(MODELS)[1:]
    rows = [
        [
            f"{steps(group):,}",
            str(len(group["runs"])),
            *(with_spread(ap(group, model)) for model in MODELS),
            *(with_interval(group["against_controls"][f"{CARRIER}.{model}.AP"]) for model in controls),
        ]
        for group in groups(name)
    ]
    return table(["Steps", "Seeds", *MODELS.values(), "Recipe minus Avg-FPN", "Recipe minus joint"], rows)


def parts():
    """Tabulate what each change does to the paper's recipe, which is the comparison's baseline."""
    paper, *others = groups("parts")
    rows = {(): [MODELS["final"], paper]}
    for group in others:
        changed = tuple(sorted(group["parameters"].items() - paper["parameters"].items()))
        rows[changed] = [CHANGES[changed], group]
    gap = f"{CARRIER}.controls.avg_fpn.AP"
    cells = [
        [name, with_spread(ap(group, "final")), with_interval(group["against_controls"][gap])]
        for name, group in (rows[changed] for changed in ((), *CHANGES))
    ]
    return table(["Carrier", "AP", "Minus Avg-FPN"], cells)


def page():
    """Return the text of claim.md, with each table written anew between its two comments."""
    tables = {"uno": budgets("uno"), "asl": budgets("asl"), "parts": parts()}
    text = (HERE / "claim.md").read_text(encoding="utf-8")
    return re.sub(
        r"(?s)(<!-- table: (\w+) -->\n).*?(<!-- end -->)", lambda at: f"{at[1]}{tables[at[2]]}\n{at[3]}", text
    )


def draw():
    figure, study = Figure(figsize=(6, 3.6), layout="constrained"), groups("uno")
    axes, budget = figure.subplots(), list(map(steps, study))
    for (model, name), marker in zip(MODELS.items(), "os^", strict=True):
        mean, low, high = ([ap(group, model)[key] for group in study] for key in ("mean", "min", "max"))
        (line,) = axes.plot(budget, mean, marker=marker, label=name)
        axes.vlines(budget, low, high, color=line.get_color())
    axes.set(xscale="log", xlabel="Training steps after the initial carrier", ylabel="AP on Uno cards")
    axes.set_xticks(budget, [f"{count:,}" for count in budget])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(HERE / "claim.png", dpi=110)


if __name__ == "__main__":
    (HERE / "claim.md").write_text(page(), encoding="utf-8")
    draw()
