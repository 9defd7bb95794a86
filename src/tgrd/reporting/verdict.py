"""What the run shows about the method, in plain words, whichever way it went."""

from tgrd.config import paths
from tgrd.reporting.experiment import CONTROLS, Experiment, control_in_words
from tgrd.reporting.summary import summarise
from tgrd.reporting.table import Cell, Number, Table


def verdict(experiment: Experiment) -> tuple[str, str]:
    """Return the outcome (`wins`, `loses`, `mixed` or `none`), and a sentence that says it."""
    gains = [round(gain, 1) for _, _, gain in _gains(experiment)]
    if not gains:
        return "none", "No verdict: there is no scored control to compare with."
    wins, losses, count = sum(gain > 0 for gain in gains), sum(gain < 0 for gain in gains), len(gains)
    low, high = (str(Number(value)) for value in (min(map(abs, gains)), max(map(abs, gains))))
    margin = f"{low if low == high else f'{low} to {high}'} {_unit(experiment)}"
    controls = "its control" if count == 1 else "every control"
    if wins == count:
        return "wins", f"TGRD beat {controls}, by {margin}."
    if losses == count:
        return "loses", f"TGRD lost to {controls}, by {margin}."
    if not wins and not losses:
        return "mixed", f"TGRD tied with {controls}."
    ties = f", tied {count - wins - losses}" * (wins + losses < count)
    span = " to ".join(str(Number(end(gains), signed=True)) for end in (min, max))
    return (
        "mixed" if wins else "loses",
        f"TGRD won {wins}{ties} and lost {losses} of {count} comparisons with the controls "
        f"({span} {_unit(experiment)}).",
    )


def best_model(experiment: Experiment) -> str | None:
    if (key := experiment.best()) is None:
        return None
    score = f"{Number(experiment.models[key].ap())} {_unit(experiment)}"
    return f"The best final model is {experiment.finals()[key]}, at {score}: {paths.model(key).as_posix()}"


def findings(experiment: Experiment) -> list[str]:
    """Return a sentence for each carrier, then for the reciprocal detectors."""
    summary, measure, unit = summarise(experiment), experiment.measure, _unit(experiment)
    sentences = []
    for carrier in experiment.carriers:
        clauses = [_against(kind, gain) for name, kind, gain in _gains(experiment) if name == carrier]
        if (final := experiment.final(carrier).ap()) is not None:
            reached = f"The final {experiment.described(carrier)} carrier reached {Number(final)} {unit}"
            sentences.append(reached + (f": {_listed(clauses)}." if clauses else "."))
    ranges = summary["reciprocal"]
    if (overall := _span(ranges[measure])) is not None:
        new = _span(ranges[f"{measure}_new"])
        on_new = f", and {new} on the classes that were new to them" if new else ""
        sentences.append(f"The reciprocal detectors reached {overall} {unit} over all classes{on_new}.")
    if (worst := ranges["delta_own"]["min"]) is not None:
        lost = f"The largest loss of an expert on its own classes was {Number(-worst)} {unit}."
        sentences.append(lost if round(worst, 1) < 0 else f"No expert lost {measure} on its own classes.")
    return sentences


def comparison(experiment: Experiment) -> Table:
    measure = experiment.measure
    rows: list[list[Cell]] = []
    for carrier, figures in summarise(experiment)["carriers"].items():
        for kind, control in figures["controls"].items():
            both = (figures["final"], control)
            scores = [*(Number(side[measure]) for side in both), Number(control["gain"], signed=True)]
            rows.append(
                [
                    experiment.described(carrier),
                    CONTROLS[kind],
                    *scores,
                    *(Number(side["steps"], 0) for side in both),
                ]
            )
    columns = [("", "Carrier"), ("", "Control")]
    columns += [(f"Final {measure}", name) for name in ("TGRD", "Control", "Gain")]
    columns += [("Steps since S0", name) for name in ("TGRD", "Control")]
    note = (
        "Avg-FPN KD distils from the mean of the experts' features. Joint training uses no distillation. "
        "All together distils from every expert at every step, each through its own adaptors. "
        "Each starts from S0 and gets the carrier's epochs, on all the data, so steps can differ."
    )
    return Table("The final carriers against the controls, over all classes.", columns, rows, note)


def _gains(experiment: Experiment) -> list[tuple[str, str, float]]:
    return [
        (carrier, kind, control["gain"])
        for carrier, figures in summarise(experiment)["carriers"].items()
        for kind, control in figures["controls"].items()
        if control["gain"] is not None
    ]


def _unit(experiment: Experiment) -> str:
    return "AP" if experiment.measure == "AP" else "points of agreement"


def _against(kind: str, gain: float) -> str:
    control = control_in_words(kind)
    if round(gain, 1) == 0:
        return f"level with {control}"
    return f"{Number(abs(gain))} {'above' if gain > 0 else 'below'} {control}"


def _listed(clauses: list[str]) -> str:
    return ", ".join([*clauses[:-1], "and " * (len(clauses) > 1) + clauses[-1]])


def _span(bounds: dict[str, float | None]) -> str | None:
    if bounds["min"] is None:
        return None
    return " to ".join(dict.fromkeys(str(Number(bounds[end])) for end in ("min", "max")))
