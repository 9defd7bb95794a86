"""Which parts of TGRD help: the `uno` preset's experts, complete labels, and equal steps.

python benchmarks/ablation.py UNO_CROPS FOLDER [--steps N] [--seeds N ...] [--only carrier|reciprocal]
"""

import hashlib
import json
from statistics import mean

from study import EXPERTS, Study, options, paired, spread, trajectory

from tgrd.projects.render import change, load_preset, recommended

STEPS = 800  # of a trajectory or a control
EPOCH = 300  # steps, in the `uno` preset; a reciprocal detector gets one
CONTROLS = {"joint": "Joint training", "avg_fpn": "Avg-FPN KD", "together": "All experts together"}


def terms(expert, carrier, classes="all"):
    return {"reciprocal": {"lambda_exp": expert, "lambda_glob": carrier, "carrier_classes": classes}}


class Ablation(Study):
    def __init__(self, folder, data, split="val", steps=STEPS):
        super().__init__(folder, data, {})
        self.split = split
        self.setting = {
            "partition": {"labels": "given"},
            "progressive": {"epochs": steps / EPOCH / len(EXPERTS)},
            "reciprocal": {"epochs": 1},
        }
        self.run("complete", [self.setting], ["partition", "label"])

    def identity(self, changes, *keys):
        """A short name for the values of these parameters, so that equal trainings are done once."""
        values = load_preset("uno", recipe="paper")
        for one in (self.setting, *changes):
            change(values, one)
        chosen = [values[section][key] if key else values[section] for section, key in keys]
        return hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:8]

    def train(self, name, changes, seed, stages, start="complete"):
        return self.run(f"{name}-{seed}", [self.setting, *changes, {"seed": seed}], stages, start)

    def trajectory(self, changes, seed):
        name = "carrier-" + self.identity(changes, ("progressive", None), ("plan", None))
        return self.train(name, changes, seed, ["plan", *trajectory("retinanet")])

    def carrier(self, changes, seed):
        return self.ap(self.trajectory(changes, seed), "carriers/step4/retinanet", self.split)

    def control(self, kind, changes, seed):
        keys = [("control", kind), ("progressive", "epochs"), ("progressive", "train")]
        run = self.train(
            f"{kind}-{self.identity(changes, *keys)}", changes, seed, [f"control retinanet {kind}"]
        )
        return self.ap(run, f"controls/retinanet/{kind}", self.split)

    def reciprocal(self, changes, seed):
        """For each expert: its AP on all classes afterwards, and the change on its own."""
        name = "reciprocal-" + self.identity(changes, ("progressive", None), ("reciprocal", None))
        stages = [f"reciprocal retinanet {expert}" for expert in EXPERTS]
        run, results = self.train(name, changes, seed, stages, self.trajectory(changes, seed)), []
        for expert in EXPERTS:
            before = self.scores("society", f"experts/{expert}", self.split)
            after = self.scores(run, f"reciprocal/retinanet/{expert}", self.split)
            results.append((mean(after.values()), mean(after[name] - ap for name, ap in before.items())))
        return results


def carrier_table(study, seeds):
    ours = recommended()
    results = {name: [study.control(kind, [ours], seed) for seed in seeds] for kind, name in CONTROLS.items()}
    for name, changes in {"`paper`": [], "`recommended`": [ours]}.items():
        results[name] = [study.carrier(changes, seed) for seed in seeds]
    yield "| Carrier | AP | `recommended` minus this |\n|---|---|---|"
    for name, values in results.items():
        gap = "" if name == "`recommended`" else paired(results["`recommended`"], values)
        yield f"| {name} | {spread(values)} | {gap} |"


def reciprocal_table(study, seeds):
    rows = {"Neither term": [terms(0.0, 0.0)], "`recommended`": []}
    own_columns = " | ".join(f"{name}, own classes" for name in EXPERTS)
    yield f"| Reciprocal training | Mean AP | Minus neither | {own_columns} | Worst in any seed |"
    yield "|---" * (4 + len(EXPERTS)) + "|"
    means = {}
    for name, changes in rows.items():
        by_seed = [study.reciprocal([recommended(), *changes], seed) for seed in seeds]
        means[name] = [mean(ap for ap, _ in run) for run in by_seed]
        gain = "" if name == "Neither term" else paired(means[name], means["Neither term"])
        own = [spread([delta for _, delta in expert], "+") for expert in zip(*by_seed, strict=True)]
        worst = min(delta for run in by_seed for _, delta in run)
        yield f"| {name} | {spread(means[name])} | {gain} | {' | '.join(own)} | {worst:+.1f} |"


def main():
    tables, parser = {"carrier": carrier_table, "reciprocal": reciprocal_table}, options(__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="of a trajectory or a control")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    args = parser.parse_args()
    study = Ablation(args.folder, args.data, steps=args.steps)
    for name in args.only:
        print(*tables[name](study, args.seeds), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
