"""What filling gaps is worth: the `uno` preset's shards under five kinds of labels, all else equal.

python benchmarks/partial_labels.py UNO_CROPS FOLDER [--only LABELS ...]

Every run is `tgrd merge`'s distillation, from the first expert, for 900 steps.
"""

from statistics import mean

from study import EXPERTS, Study, options, spread

from tgrd.common.text import load_yaml
from tgrd.projects.merge import MERGE_PARAMS
from tgrd.projects.render import load_preset

LABELS = {
    "joined": ("Shards simply joined", {"label": {"method": "none"}}),
    "plain": ("Plain pseudo-labels", {"label": {"method": "plain"}}),
    "ours": ("`tgrd merge`", {}),
    "unlabelled": ("`tgrd merge` with no training labels", {"partition": {"labels": "none"}}),
    "true": ("Complete true labels", {"partition": {"labels": "given"}}),
}


def main():
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=LABELS, default=list(LABELS))
    args = parser.parse_args()
    merge = load_yaml(MERGE_PARAMS) | {"method": "distil", "epochs": 3}
    train = {key: load_preset("merge")["train"][key] for key in ("ema", "weight_decay")}
    study = Study(args.folder, args.data, {})
    for expert in EXPERTS:
        print(f"{expert}: {study.ap('society', f'experts/{expert}'):.1f} AP on its own classes", flush=True)

    results = {key: [] for key in dict.fromkeys([*args.only, "true"])}
    for seed in args.seeds:
        for key, values in results.items():
            changes = LABELS[key][1]
            labels = study.run(f"labels-{key}", [changes], ["partition", "label"])
            settings = [changes, {"merge": merge, "train": train, "seed": seed}]
            run = study.run(f"merge-{key}-{seed}", settings, ["merge_plan", "merge"], start=labels)
            values.append(study.ap(run, "carriers/step4/merged"))
    print("\n| Labels | AP | Share of complete |\n|---|---|---|")
    for key, values in results.items():
        print(f"| {LABELS[key][0]} | {spread(values)} | {mean(values) / mean(results['true']):.1%} |")


if __name__ == "__main__":
    main()
