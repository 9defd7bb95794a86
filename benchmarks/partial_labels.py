"""What filling gaps is worth: the `uno` preset's shards under five kinds of labels, all else equal.

python benchmarks/partial_labels.py UNO_CROPS FOLDER [--only LABELS ...]

Every run is `tgrd merge`'s distillation, from the first expert, for 900 steps.
"""

from statistics import mean

from study import EXPERTS, Study, options, spread

from tgrd.config import paths
from tgrd.data.society import Society
from tgrd.merging.project.params import preset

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
    merge = {"method": "distil", "epochs": 3}
    train = {key: preset()["train"][key] for key in ("ema", "weight_decay")}
    study = Study(args.folder, args.data, {})
    for expert in EXPERTS:
        print(f"{expert}: {study.ap('society', f'experts/{expert}'):.1f} AP on its own classes", flush=True)

    imported = {
        name: {"family": "import", "weights": paths.model(f"experts/{name}").as_posix(), "classes": classes}
        for name, classes in Society.load(study.folder / "society" / paths.SOCIETY).experts.items()
    }
    results = {key: [] for key in dict.fromkeys([*args.only, "true"])}
    for seed in args.seeds:
        for key, values in results.items():
            changes = LABELS[key][1]
            shards = study.run(f"shards-{key}", [changes], ["partition"])
            settings = [changes, {"experts": imported, "merge": merge, "train": train, "seed": seed}]
            labels = study.run(f"labels-{key}", settings, ["merge_step label"], start=shards)
            run = study.run(f"merge-{key}-{seed}", settings, ["merge_step plan", "merge train"], start=labels)
            values.append(study.ap(run, "carriers/step4/merged"))
    print("\n| Labels | AP | Share of complete |\n|---|---|---|")
    for key, values in results.items():
        print(f"| {LABELS[key][0]} | {spread(values)} | {mean(values) / mean(results['true']):.1%} |")


if __name__ == "__main__":
    main()
