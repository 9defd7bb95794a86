"""Choosing the recommended recipe, on training images that no model trained on. One seed.

python benchmarks/recipe_search.py UNO_CROPS FOLDER

The trajectory and Avg-FPN KD try the same distillation settings. Joint training has none to try.
"""

from statistics import mean

from ablation import Ablation, afd, terms
from study import options

ONE_RUN = {"progressive": {"schedule": "continuous", "grow": "at_once"}}
AFD_KEYS = ("weight", "decay", "foreground", "adaptors")
DISTILLATION = [
    (1.0, "none", 1.0, "random"),
    (1.0, "linear", 10.0, "random"),
    (4.0, "linear", 10.0, "random"),
    (1.0, "none", 1.0, "fitted"),
    (1.0, "none", 10.0, "fitted"),
    (1.0, "linear", 10.0, "fitted"),
]
RECIPROCAL = [(1.0, 1.0), (4.0, 4.0), (4.0, 1.0), (1.0, 0.25), (1.0, 0.0), (0.0, 0.0)]


def search_carrier(study):
    """Returns the changes that did best for the trajectory."""
    print(
        f"Joint training {study.control('joint', [], 0):.1f}, the paper's recipe {study.carrier([], 0):.1f}\n"
    )
    print(f"| {' | '.join(AFD_KEYS)} | Trajectory | Avg-FPN KD |\n" + "|---" * 6 + "|")
    tried = []
    for values in DISTILLATION:
        changes = afd(dict(zip(AFD_KEYS, values, strict=True)))
        ours, theirs = study.carrier([ONE_RUN, changes], 0), study.control("avg_fpn", [changes], 0)
        print(f"| {' | '.join(map(str, values))} | {ours:.1f} | {theirs:.1f} |", flush=True)
        tried.append((ours, [ONE_RUN, changes]))
    return max(tried, key=lambda trial: trial[0])[1]


def search_reciprocal(study, recipe):
    print("\n| λ_exp | λ_glob | Mean AP | Own classes, mean | Own classes, worst |\n" + "|---" * 5 + "|")
    for expert, carrier in RECIPROCAL:
        aps, own = zip(*study.reciprocal([*recipe, terms(expert, carrier)], 0), strict=True)
        print(f"| {expert} | {carrier} | {mean(aps):.1f} | {mean(own):+.1f} | {min(own):+.1f} |", flush=True)


if __name__ == "__main__":
    args = options(__doc__).parse_args()
    study = Ablation(args.folder, args.data, split="holdout")
    search_reciprocal(study, search_carrier(study))
