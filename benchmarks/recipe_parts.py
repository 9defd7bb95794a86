"""Which difference between the two recipes matters: from `paper`, change one setting, and then more.

python benchmarks/recipe_parts.py UNO_CROPS FOLDER [--steps N] [--seeds N ...]
"""

from statistics import mean

from ablation import STEPS, Ablation
from study import EXPERTS, options, paired, spread

from tgrd.common.files import read_json
from tgrd.config import paths
from tgrd.projects.render import recommended

SCHEDULE, ARRIVAL, ADAPTORS = {"schedule": "continuous"}, {"grow": "at_once"}, {"afd": {"adaptors": "fitted"}}
RECIPES = {  # changes to `progressive`
    "`paper`": {},
    "One schedule": SCHEDULE,
    "All classes at once": ARRIVAL,
    "Fitted adaptors": ADAPTORS,
    "Visited teachers": {"teachers": "visited"},
    "No distillation": {"afd": {"weight": 0.0}},
    "At once, and fitted": ARRIVAL | ADAPTORS,
    "At once, fitted, and one schedule": ARRIVAL | ADAPTORS | SCHEDULE,
    "`recommended`": recommended()["progressive"],
}


def arrivals(project):
    """The shared classes, then those that each step's expert brings under the paper's recipe."""
    society = read_json(project / paths.SOCIETY)
    order = read_json(project / paths.PLANS / "retinanet.json")["order"]
    shared = society["shared"]
    return [
        shared,
        *([name for name in society["experts"][expert] if name not in shared] for expert in order),
    ]


def main():
    parser = options(__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="of a trajectory")
    args = parser.parse_args()
    study = Ablation(args.folder, args.data, steps=args.steps)
    scores = {name: [] for name in RECIPES}
    for seed in args.seeds:
        for name, changes in RECIPES.items():
            run = study.trajectory([{"progressive": changes}] if changes else [], seed)
            scores[name].append(study.scores(run, "carriers/step4/retinanet"))

    steps = " | ".join(f"Step {step + 1}" for step in range(len(EXPERTS)))
    print(f"| Recipe | AP | Minus `paper` | Shared | {steps} |\n" + "|---" * (4 + len(EXPERTS)) + "|")
    overall = {name: [mean(run.values()) for run in runs] for name, runs in scores.items()}
    for name, runs in scores.items():
        gain = "" if name == "`paper`" else paired(overall[name], overall["`paper`"])
        groups = [
            mean(run[one] for run in runs for one in group) for group in arrivals(study.folder / "society")
        ]
        print(f"| {name} | {spread(overall[name])} | {gain} | {' | '.join(f'{ap:.1f}' for ap in groups)} |")


if __name__ == "__main__":
    main()
