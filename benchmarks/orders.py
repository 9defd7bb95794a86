"""Does an order that IDTD calls easier give a better carrier? Every order of the `uno` preset's experts.

python benchmarks/orders.py UNO_CROPS FOLDER [--seeds N ...] [--plot FILE]

One expert teaches at a time, and each gets a quarter of the distillation. All orders see the same batches,
so those that begin alike share those steps. The greedy order gets every seed, and the rest the first.
"""

from itertools import pairwise, permutations
from pathlib import Path
from statistics import mean

import numpy as np
from ablation import Ablation
from matplotlib.figure import Figure
from recipe_search import DISTILLATION, one_schedule
from study import EXPERTS, options, spread

from tgrd.common.files import read_json
from tgrd.config import paths
from tgrd.method.planner import greedy

CARRIER = "retinanet"
RECIPE = one_schedule("current", "equal_shares", DISTILLATION[0])


def final_ap(study, order, seed):
    run, recipe = "complete", study.identity([RECIPE], ("progressive", None))
    for k in range(1, len(order) + 1):
        changes, stages = [RECIPE, {"plan": {"order": list(order)}}], ["plan", f"progressive {CARRIER} {k}"]
        run = study.train(f"order-{recipe}-{''.join(order[:k])}", changes, seed, stages, start=run)
    return study.ap(run, f"carriers/step{len(order)}/{CARRIER}")


def spearman(first, second, shuffles=20_000):
    """The rank correlation, and how often shuffling gives one as far from zero. Values must not tie."""
    ranks = [np.argsort(np.argsort(values)) - (len(values) - 1) / 2 for values in (first, second)]
    shuffled = np.random.default_rng(0).permuted(np.tile(ranks[0], (shuffles, 1)), axis=1)
    observed = ranks[0] @ ranks[1]
    return observed / (ranks[0] @ ranks[0]), (np.abs(shuffled @ ranks[1]) >= abs(observed)).mean()


def plot(path, costs, scores, planned, repeats):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for expert, marker in zip(EXPERTS, "os^D", strict=True):
        orders = [order for order in costs if order[-1] == expert]
        points = [costs[order] for order in orders], [scores[order] for order in orders]
        axes.scatter(*points, marker=marker, label=f"ends with {expert}")
    axes.plot([costs[planned]] * len(repeats), repeats, "k_-", markersize=12, label="greedy order's seeds")
    axes.set(xlabel="Summed IDTD (lower is planned as easier)", ylabel="Final AP")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def main():
    parser = options(__doc__)
    parser.add_argument("--plot", type=Path, default=Path("orders.png"))
    args = parser.parse_args()
    study = Ablation(args.folder, args.data)
    table = read_json(study.folder / "society" / paths.IDTD)
    costs = {
        order: sum(table[anchor][expert] for anchor, expert in pairwise((CARRIER, *order)))
        for order in permutations(EXPERTS)
    }
    scores = {order: final_ap(study, order, args.seeds[0]) for order in costs}
    planned = tuple(greedy(table, CARRIER))
    repeats = [final_ap(study, planned, seed) for seed in args.seeds]

    print("| Order | Summed IDTD | AP |\n|---|---|---|")
    for order in sorted(costs, key=costs.get):
        print(f"| {' '.join(order)} | {costs[order]:.3f} | {scores[order]:.1f} |")
    values = list(scores.values())
    correlation, chance = spearman(list(costs.values()), values)
    print(f"\nSpearman's correlation: {correlation:+.2f} (p = {chance:.2f})")
    print(f"All orders: {spread(values)}, from {min(values):.1f} to {max(values):.1f}")
    place = 1 + int(np.greater(values, scores[planned]).sum())
    print(f"Greedy ({' '.join(planned)}): place {place} of {len(values)}; over seeds {spread(repeats)}")
    for name, position in (("first", 0), ("last", -1)):
        means = {one: mean(ap for order, ap in scores.items() if order[position] == one) for one in EXPERTS}
        print(f"By {name} teacher: {', '.join(f'{one} {ap:.1f}' for one, ap in means.items())}")
    plot(args.plot, costs, scores, planned, repeats)


if __name__ == "__main__":
    main()
