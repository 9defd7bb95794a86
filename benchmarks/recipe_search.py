"""Choosing the recommended recipe, on training images that no model trained on. One seed.

python benchmarks/recipe_search.py UNO_CROPS FOLDER

The trajectory and the controls that distil try the same distillation settings. Joint training has none.
"""

from statistics import mean

from ablation import CONTROLS, Ablation, terms
from study import options

DISTILLATION = [
    {"weight": weight, "decay": decay, "foreground": 10.0, "adaptors": "fitted"}
    for weight, decay in [(1.0, "none"), (2.0, "linear")]
]
TRAJECTORIES = [("current", "equal_steps"), ("current", "equal_shares"), ("visited", "equal_shares")]
RECIPROCAL = [(1.0, 1.0, "all"), (1.0, 1.0, "lacking"), (0.0, 0.0, "all")]


def one_schedule(teachers, turns, afd):
    settings = {"schedule": "continuous", "grow": "at_once", "teachers": teachers, "turns": turns, "afd": afd}
    return {"progressive": settings}


def search_carrier(study):
    """Returns the changes that did best for the trajectory."""
    columns = " | ".join(f"Weight {afd['weight']:g}, decay {afd['decay']}" for afd in DISTILLATION)
    print(f"| Carrier | {columns} |\n" + "|---" * (1 + len(DISTILLATION)) + "|")
    tried = []
    for teachers, turns in TRAJECTORIES:
        recipes = [one_schedule(teachers, turns, afd) for afd in DISTILLATION]
        scores = [study.carrier([recipe], 0) for recipe in recipes]
        print(f"| `{teachers}`, `{turns}` | {' | '.join(f'{ap:.1f}' for ap in scores)} |", flush=True)
        tried += zip(scores, recipes, strict=True)
    for kind in ("avg_fpn", "together"):
        scores = [study.control(kind, [{"control": {kind: afd}}], 0) for afd in DISTILLATION]
        print(f"| {CONTROLS[kind]} | {' | '.join(f'{ap:.1f}' for ap in scores)} |", flush=True)
    return max(tried, key=lambda trial: trial[0])[1]


def search_reciprocal(study, recipe):
    print("\n| λ_exp | λ_glob | Carrier's classes | Mean AP | Own classes, mean | Own classes, worst |")
    print("|---" * 6 + "|")
    for settings in RECIPROCAL:
        aps, own = zip(*study.reciprocal([recipe, terms(*settings)], 0), strict=True)
        figures = f"{mean(aps):.1f} | {mean(own):+.1f} | {min(own):+.1f}"
        print(f"| {' | '.join(map(str, settings))} | {figures} |", flush=True)


if __name__ == "__main__":
    args = options(__doc__).parse_args()
    study = Ablation(args.folder, args.data, split="holdout")
    search_reciprocal(study, search_carrier(study))
