"""Choosing the recommended recipe, on training images that no model trained on. One seed.

python benchmarks/recipe_search.py UNO_CROPS FOLDER

The trajectory and Avg-FPN KD try the same distillation settings. Joint training has none to try.
"""

from ablation import Ablation, afd
from study import options

ONE_RUN = {"progressive": {"schedule": "continuous", "grow": "at_once"}}
DISTILLATION = [
    {"weight": 1.0, "decay": "none", "foreground": 1.0},
    {"weight": 1.0, "decay": "linear", "foreground": 10.0},
    {"weight": 4.0, "decay": "linear", "foreground": 10.0},
]


def main():
    args = options(__doc__).parse_args()
    study = Ablation(args.folder, args.data, split="holdout")
    print("| Recipe | Holdout AP |\n|---|---|")
    print(f"| Joint training | {study.control('joint', [], 0):.1f} |")
    print(f"| The paper's | {study.carrier([], 0):.1f} |")
    print("\n| One schedule, all classes at once, and AFD with | Trajectory | Avg-FPN KD |\n|---|---|---|")
    for settings in DISTILLATION:
        ours = study.carrier([ONE_RUN, afd(settings)], 0)
        theirs = study.control("avg_fpn", [afd(settings)], 0)
        print(f"| {settings} | {ours:.1f} | {theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
