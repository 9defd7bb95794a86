"""An estimate of the `coco` preset's GPU-hours, from its parameters: the tables of docs/scale.md.

python benchmarks/coco_cost.py
"""

from tgrd.config.params import parse_params
from tgrd.projects.render import load_preset
from tgrd.running.cost import work

HOURS = 118_000 * 0.45 / 50 / 3600  # for one pass over an epoch: images × TFLOP each ÷ TFLOP/s


def trainings(recipe):
    """The work of every training, by kind."""
    values = load_preset("coco", recipe)
    values["datasets"]["main"]["path"] = "coco"
    params = parse_params(values)
    carriers, experts = list(params.carriers), list(params.experts)
    steps = [str(step.k) for step in params.progressive.steps]
    return {
        "experts": [work(params, "expert", name) for name in experts],
        "initial carriers": [work(params, "carrier", name) for name in carriers],
        "progressive steps": [work(params, "progressive", name, k) for name in carriers for k in steps],
        **{
            f"`{kind}` controls": [work(params, "control", name, kind) for name in carriers]
            for kind in sorted(params.control.model_fields_set)
        },
        "reciprocal detectors": [
            work(params, "reciprocal", name, expert) for name in carriers for expert in experts
        ],
    }


def hours(works):
    return sum(one.total for one in works) * HOURS


def one_carrier(kinds, *wanted):
    """The hours of the experts, one initial carrier, and its share of the wanted kinds."""
    own = sum(hours(kinds[kind]) for kind in ("initial carriers", *wanted))
    return hours(kinds["experts"]) + own / len(kinds["initial carriers"])


def cost_tables():
    paper, _ = recipes = trainings("paper"), trainings("recommended")
    lines = ["| Trainings | Epochs | GPU-hours, `paper` | `recommended` |", "|---|---|---|---|"]
    for kind, works in paper.items():
        cells = " | ".join(f"{hours(recipe[kind]):.0f}" for recipe in recipes)
        lines.append(f"| {len(works)} {kind} | {sum(one.epochs for one in works):g} | {cells} |")
    everything = [[one for works in recipe.values() for one in works] for recipe in recipes]
    cells = " | ".join(f"**{hours(works):.0f}**" for works in everything)
    lines.append(f"| **All {len(everything[0])}** | {sum(one.epochs for one in everything[0]):g} | {cells} |")

    def chain(kinds):
        trajectory = hours(kinds["progressive steps"]) / len(kinds["initial carriers"])
        return hours(kinds["experts"][:1]) + trajectory + hours(kinds["reciprocal detectors"][:1])

    parts = {
        "The longest chain": chain,
        "One carrier and its `avg_fpn` control": lambda kinds: one_carrier(
            kinds, "progressive steps", "`avg_fpn` controls"
        ),
    }
    lines += [
        f"| {name} | | {' | '.join(f'{cost(recipe):.0f}' for recipe in recipes)} |"
        for name, cost in parts.items()
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    print(cost_tables())
