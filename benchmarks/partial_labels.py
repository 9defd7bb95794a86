"""What filling gaps is worth: the `uno` preset's shards under five kinds of labels, all else equal.

python benchmarks/partial_labels.py UNO_CROPS FOLDER

Every run starts from the same expert and trains for the same steps with the recipe of `tgrd merge`.
"""

import argparse
from pathlib import Path
from statistics import mean

from study import Study, spread

from tgrd.presets.render import load_preset

LABELS = {
    "Shards simply joined": {"label": {"method": "none"}},
    "Plain pseudo-labels": {"label": {"method": "plain"}},
    "Ours": {},
    "Ours, with no training labels": {"partition": {"labels": "none"}},
    "Complete true labels": {"partition": {"labels": "given"}},
}
CARRIERS = {"merged": {"family": "import", "weights": "models/experts/t1.safetensors"}}
STAGES = [*(f"progressive merged {step}" for step in (1, 2, 3, 4)), "evaluate carriers"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    merge = load_preset("merge")
    recipe = {key: merge["progressive"][key] for key in ("schedule", "grow", "afd")}
    recipe |= {"epochs": 1.25, "train": {"ema": merge["train"]["ema"]}}
    study = Study(args.folder, "uno", args.data, {"progressive": recipe}, CARRIERS)

    results = {label: [] for label in LABELS}
    for seed in args.seeds:
        for label, changes in LABELS.items():
            models = study.run(f"{label} {seed}", [changes, {"seed": seed}], STAGES)
            results[label].append(models["carriers/step4/merged"]["metrics"]["AP"])
    for key, expert in study.run("experts", [], ["evaluate experts"]).items():
        print(f"{key} ({expert['family']}): {expert['metrics']['AP']:.1f} AP on its own classes")
    print("\n| Labels | AP | By seed | Share of complete |\n|---|---|---|---|")
    for label, values in results.items():
        share = mean(values) / mean(results["Complete true labels"])
        print(
            f"| {label} | {spread(values)} | {', '.join(f'{value:.1f}' for value in values)} | {share:.1%} |"
        )


if __name__ == "__main__":
    main()
