"""Which parts of TGRD help: the `uno` preset's experts, complete labels, and equal steps.

python benchmarks/ablation.py UNO_CROPS FOLDER
"""

import hashlib
import json
from statistics import mean

from study import EXPERTS, Study, options, paired, spread, trajectory

from tgrd.projects.render import change, load_preset, recommended

# 800 steps for a trajectory or a control, and 300 for a reciprocal detector.
SETTING = {"partition": {"labels": "given"}, "progressive": {"epochs": 2 / 3}, "reciprocal": {"epochs": 1}}


def afd(settings):
    return {"progressive": {"afd": settings}, "control": {"avg_fpn": settings}}


def terms(expert, carrier):
    return {"reciprocal": {"lambda_exp": expert, "lambda_glob": carrier}}


def _identity(changes, *keys):
    """A short name for the values of these parameters, so that equal trainings are done once."""
    values = load_preset("uno", recipe="paper")
    for one in (SETTING, *changes):
        change(values, one)
    chosen = [values[section][key] if key else values[section] for section, key in keys]
    return hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:8]


class Ablation(Study):
    def __init__(self, folder, data, split="val"):
        super().__init__(folder, data, {})
        self.split = split
        self.run("complete", [SETTING], ["partition", "label"])

    def _train(self, name, changes, seed, stages, start="complete"):
        return self.run(f"{name}-{seed}", [SETTING, *changes, {"seed": seed}], stages, start)

    def _trajectory(self, changes, seed):
        name = "carrier-" + _identity(changes, ("progressive", None), ("plan", None))
        return self._train(name, changes, seed, ["plan", *trajectory("retinanet")])

    def carrier(self, changes, seed):
        return self.ap(self._trajectory(changes, seed), "carriers/step4/retinanet", self.split)

    def control(self, kind, changes, seed):
        name = f"{kind}-" + _identity(changes, ("control", kind), ("progressive", "train"))
        run = self._train(name, changes, seed, [f"control retinanet {kind}"])
        return self.ap(run, f"controls/retinanet/{kind}", self.split)

    def reciprocal(self, changes, seed):
        """For each expert: its AP on all classes afterwards, and the change on its own."""
        name = "reciprocal-" + _identity(changes, ("progressive", None), ("reciprocal", None))
        stages = [f"reciprocal retinanet {expert}" for expert in EXPERTS]
        run, results = self._train(name, changes, seed, stages, self._trajectory(changes, seed)), []
        for expert in EXPERTS:
            before = self.scores("society", f"experts/{expert}", self.split)
            after = self.scores(run, f"reciprocal/retinanet/{expert}", self.split)
            results.append((mean(after.values()), mean(after[name] - ap for name, ap in before.items())))
        return results


def carrier_table(study, seeds):
    ours, reverse = recommended(), {"plan": {"order": "reverse"}}
    rows = {
        "Joint training": lambda seed: study.control("joint", [ours], seed),
        "Avg-FPN KD": lambda seed: study.control("avg_fpn", [ours], seed),
        "`paper`": lambda seed: study.carrier([], seed),
        "`paper` with no distillation": lambda seed: study.carrier([afd({"weight": 0.0})], seed),
        "`paper` in reverse order": lambda seed: study.carrier([reverse], seed),
        "`recommended`": lambda seed: study.carrier([ours], seed),
        "`recommended` in reverse order": lambda seed: study.carrier([ours, reverse], seed),
    }
    by_seed = [[train(seed) for train in rows.values()] for seed in seeds]
    results = dict(zip(rows, zip(*by_seed, strict=True), strict=True))
    baselines = ("Joint training", "Avg-FPN KD", "`paper`")
    yield f"| Carrier | AP | {' | '.join(f'Minus {name}' for name in baselines)} |"
    yield "|---" * (2 + len(baselines)) + "|"
    for name, values in results.items():
        gaps = ["" if other == name else paired(values, results[other]) for other in baselines]
        yield f"| {name} | {spread(values)} | {' | '.join(gaps)} |"


def reciprocal_table(study, seeds):
    rows = {"Both terms": (1.0, 1.0), "The expert's term (`recommended`)": (1.0, 0.0), "Neither": (0.0, 0.0)}
    yield f"| Reciprocal training | Mean AP | {' | '.join(f'{name}, own classes' for name in EXPERTS)} |"
    yield "|---" * (2 + len(EXPERTS)) + "|"
    for name, weights in rows.items():
        by_seed = [study.reciprocal([recommended(), terms(*weights)], seed) for seed in seeds]
        own = [spread([delta for _, delta in expert], "+") for expert in zip(*by_seed, strict=True)]
        yield f"| {name} | {spread([mean(ap for ap, _ in run) for run in by_seed])} | {' | '.join(own)} |"


def main():
    args = options(__doc__).parse_args()
    study = Ablation(args.folder, args.data)
    for table in (carrier_table, reciprocal_table):
        print(*table(study, args.seeds), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
