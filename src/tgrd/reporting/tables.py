"""The paper's Tables 1 to 3 and the report's other tables, from an experiment's figures."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

from tgrd.reporting.experiment import CONTROLS, Experiment, Model, difference
from tgrd.reporting.table import Cell, Number, Table


def planning(experiment: Experiment) -> Table:
    """Return the paper's Table 1."""
    rows: list[list[Cell]] = []
    for anchor in [*experiment.carriers, *experiment.experts]:
        scores = [Number(experiment.idtd.get(anchor, {}).get(expert), 4) for expert in experiment.experts]
        is_carrier = anchor in experiment.plan
        path = " → ".join(["S0", *experiment.order(anchor)]) if is_carrier else ""
        rows.append([("S0: " if is_carrier else "") + experiment.described(anchor), *scores, path])
    columns = [
        ("", "Planning anchor"),
        *(("IDTD to", name) for name in experiment.experts),
        ("", "Trajectory"),
    ]
    note = "Lower is an easier transfer."
    for carrier, planned in experiment.plan.items():
        if len(experiment.steps(carrier)) <= len(experiment.experts):
            note += f" {carrier} is a merge, in which every expert teaches at once: it has no order."
        elif list(planned) != experiment.order(carrier):
            note += f" {carrier} left its offline plan, which was {' → '.join(planned)}."
    return Table("Table 1. Operational IDTD scores, and the trajectories taken.", columns, rows, note)


def progressive(experiment: Experiment) -> Table:
    """Return the paper's Table 2, with every control and the steps that each model trained since S0."""
    rows: list[list[Cell]] = []
    for carrier in experiment.carriers:
        states = experiment.states(carrier)
        subsets = [None, states[0].classes, *experiment.increments(carrier)]
        order = experiment.order(carrier)
        names = ["S0", *(f"S{k} [{', '.join(order[j:k])}]" for j, k in pairwise(experiment.steps(carrier)))]
        steps = accumulate((state.steps for state in states[1:]), initial=0)
        entries = list(zip(names, states, steps, strict=True))
        entries += [
            (CONTROLS[kind], model, model.steps) for kind, model in experiment.controls(carrier).items()
        ]
        for name, model, count in entries:
            figures = [Number(model.ap(classes)) for classes in subsets]
            rows.append([experiment.described(carrier), name, *figures, Number(count, 0)])
    subset_names = ["All", "Base", *(f"New at S{k + 1}" for k in range(len(experiment.experts)))]
    columns = [("", "Carrier"), ("", "Model"), *((_heading(experiment), name) for name in subset_names)]
    note = (
        "All: every class that the model has so far, so only the last state compares with the controls. "
        "Base: the classes of S0. Brackets name a step's teacher. New: the classes that it brings."
    )
    caption = f"Table 2. The carrier's {experiment.measure} at each step, against the controls."
    return Table(caption, [*columns, ("", "Steps")], rows, note + reference_note(experiment))


def reciprocal(experiment: Experiment) -> Table:
    """Return the paper's Table 3."""
    rows: list[list[Cell]] = []
    for carrier in experiment.carriers:
        for expert, model in experiment.reciprocal(carrier).items():
            row: list[Cell] = [experiment.described(carrier), expert]
            for classes in (experiment.experts[expert], experiment.specific_to(expert)):
                before, after = experiment.expert(expert).ap(classes), model.ap(classes)
                row += [Number(before), Number(after), Number(difference(after, before), signed=True)]
            rows.append([*row, Number(model.ap(experiment.new_to(expert))), Number(model.ap())])
    measure = _heading(experiment)
    columns = [("", "Carrier"), ("", "Expert")]
    for subset in ("own", "specific"):
        columns += [(f"{measure}, {subset} classes", name) for name in ("Original", "Reciprocal", "Change")]
    columns += [(measure, "New"), (measure, "All")]
    note = (
        "Own: all of the expert's classes. Specific: those that are not shared. "
        "New: the classes that it lacked. New and All are the reciprocal detector's."
    )
    caption = f"Table 3. Each expert's {experiment.measure} before and after the reciprocal update."
    return Table(caption, columns, rows, note + reference_note(experiment))


def per_class(experiment: Experiment, keys: Iterable[str]) -> Table:
    """Return a table of each class's AP, with a column for each of these models."""
    models = {key: experiment.models[key] for key in keys}
    rows: list[list[Cell]] = [
        [name, *(Number(m.per_class.get(name)) for m in models.values())] for name in experiment.classes
    ]
    columns = [("", "Class"), *((_heading(experiment), key) for key in models)]
    note = "No figure: the model lacks the class, or the class has no object to find."
    return Table(f"{_heading(experiment)} by class.", columns, rows, note)


def fidelity(experiment: Experiment) -> Table:
    """Return a table of whether the offline row prefers the same expert as the real carrier."""
    rows: list[list[Cell]] = []
    for carrier, entries in experiment.fidelity.items():
        for entry in entries:
            offline, actual = entry["offline"], entry["actual"]
            planned, margin = _preference(offline)
            drift = max(abs(actual[expert] - offline[expert]) for expert in offline)
            held = "yes" if actual[planned] == min(actual.values()) else "no"
            where: list[Cell] = [experiment.described(carrier), Number(entry["step"], 0), entry["anchor"]]
            outcome: list[Cell] = [
                Number(drift, 4),
                held if len(offline) > 1 else "no choice",
                entry["chosen"],
            ]
            rows.append([*where, planned, margin, *_preference(actual), *outcome])
    columns = [("", "Carrier"), ("", "Step"), ("", "Anchor")]
    columns += [(row, name) for row in ("Offline row", "Real carrier") for name in ("Prefers", "Margin")]
    note = (
        "Margin: how far the second-lowest score lies above the lowest. Drift: the largest gap between the "
        "two rows. The choice is sure to hold when the offline margin is over twice the drift."
    )
    return Table("Planning-row fidelity.", [*columns, ("", "Drift"), ("", "Held"), ("", "Taken")], rows, note)


def cost(experiment: Experiment) -> Table:
    def row(key: str, model: Model) -> list[Cell]:
        stage, name = key.split("/", 1)
        return [stage, name, Number(model.steps, 0), Number(model.images, 0), Number(model.parameters, 0)]

    rows = [row(key, model) for key, model in experiment.models.items()]
    steps = sum(model.steps for model in experiment.models.values())
    images = sum(model.images for model in experiment.models.values())
    columns = [("", name) for name in ("Stage", "Model", "Steps", "Images seen", "Parameters")]
    note = f"In all, {steps:,} steps and {images:,} images seen. An imported model costs none."
    return Table("Cost of each training.", columns, rows, note)


def reference_note(experiment: Experiment) -> str:
    """Return a sentence to append, when the figures are not AP on the validation labels."""
    note = " Measured on images held out from training, not on validation." * (experiment.split == "holdout")
    if experiment.measure == "agreement":
        note += (
            " There are no labels: agreement scores a model against the experts' predictions, not the truth."
        )
    return note


def _heading(experiment: Experiment) -> str:
    return experiment.measure[0].upper() + experiment.measure[1:]


def _preference(row: dict[str, float]) -> tuple[str, Number]:
    """Return the cheapest expert, and its margin."""
    best, *others = sorted(row, key=row.__getitem__)
    return best, Number(row[others[0]] - row[best] if others else None, 4)
