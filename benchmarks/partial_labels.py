"""What filling gaps is worth: the `uno` preset's shards under five kinds of labels, all else equal.

python benchmarks/partial_labels.py UNO_CROPS FOLDER

Every run starts from the first expert, and trains for 900 steps with the recipe of `tgrd merge`.
"""

from statistics import mean

from study import EXPERTS, Study, options, paired, spread, trajectory

from tgrd.projects.render import load_preset

LABELS = {
    "joined": ("Shards simply joined", {"label": {"method": "none"}}),
    "plain": ("Plain pseudo-labels", {"label": {"method": "plain"}}),
    "ours": ("`tgrd merge`", {}),
    "unlabelled": ("`tgrd merge` with no training labels", {"partition": {"labels": "none"}}),
    "true": ("Complete true labels", {"partition": {"labels": "given"}}),
}


def main():
    args = options(__doc__).parse_args()
    merge = load_preset("merge")
    recipe = {key: merge["progressive"][key] for key in ("schedule", "grow", "afd")}
    recipe |= {"epochs": 0.75, "train": {"ema": merge["train"]["ema"]}}
    study = Study(args.folder, args.data, {})
    for expert in EXPERTS:
        print(f"{expert}: {study.ap('society', f'experts/{expert}'):.1f} AP on its own classes", flush=True)

    results = {key: [] for key in LABELS}
    for seed in args.seeds:
        for key, (_, changes) in LABELS.items():
            labels = study.run(f"labels-{key}", [changes], ["partition", "label"])
            settings = [changes, {"progressive": recipe, "seed": seed}]
            run = study.run(f"merge-{key}-{seed}", settings, trajectory("merged"), start=labels)
            results[key].append(study.ap(run, "carriers/step4/merged"))
    print("\n| Labels | AP | Share of complete | Minus plain |\n|---|---|---|---|")
    for key, values in results.items():
        gap = "" if key == "plain" else paired(values, results["plain"])
        print(f"| {LABELS[key][0]} | {spread(values)} | {mean(values) / mean(results['true']):.1%} | {gap} |")


if __name__ == "__main__":
    main()
