"""What a merge kept and lost, in words and in about one screen. `result` is the content of merge.json."""

import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from tgrd.common.errors import counted, listed
from tgrd.config import paths
from tgrd.merging.checking import verdicts
from tgrd.merging.checking.classes import ALARM_SCORE, FEW_BOXES
from tgrd.merging.checking.sizes import size_findings
from tgrd.merging.checking.stock import stock_agreement, stock_warnings
from tgrd.merging.checking.verdicts import Entry, is_within_noise
from tgrd.merging.models.stock_limits import ONNX_ADVICE, onnx_command
from tgrd.merging.planning.account import account_lines
from tgrd.merging.planning.notes import on_taken
from tgrd.reporting.table import Cell, Number, Table

_ROWS, _WIDTH, _NAME_WIDTH = 10, 100, 30
_CURES = {
    "distil": "Add images of them, labelled or not, raise --epochs, or use --method graft.",
    "graft": "Add images of them, raise --epochs, or allow only larger merge.branch_sizes in params.yaml. "
    "--method join keeps every model exactly.",
    "improve": "A branch mistakes look-alikes that it was never shown for its own classes. Add images of the "
    "model's other classes to the dataset, with no box for those, or leave these out of --improve.",
}


def closing_text(result: Mapping[str, Any], project: Path = Path()) -> str:
    """Return a table of the classes that changed most, and the findings. `project` is the merge's folder."""
    kept = {name for name, entry in result["classes"].items() if entry["measure"] == "unchanged"}
    kept -= set(verdicts.lost(result))
    changed = [name for name in verdicts.worst_first(result) if name not in kept]
    lines = _plain(class_table(result, changed[:_ROWS])) if changed else []
    if len(changed) > _ROWS:
        lines.append(f"and {len(changed) - _ROWS} more: see merge.html")
    lines += [""] * bool(lines) + [headline(result)]
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    lines += map(wrapper.fill, findings(result))
    if verdicts.differing(result):
        lines += [wrapper.fill(ONNX_ADVICE), f"  {onnx_command(project / paths.MERGED)}"]
    return "\n".join(lines)


def headline(result: Mapping[str, Any]) -> str:
    count, compute = _classes(result["classes"]), result["compute"]
    return f"{result['method']}: {count}, at {compute:.2f} times the first model's compute."


def class_table(result: Mapping[str, Any], names: Sequence[str]) -> Table:
    rows: list[list[Cell]] = []
    for name in names:
        entry = result["classes"][name]
        change = None if entry["after"] is None else entry["after"] - (entry["before"] or 0)
        figures = Number(entry["before"]), Number(entry["after"]), Number(change, signed=True)
        counts = Number(entry["boxes"], 0), Number(entry["checked_on"], 0)
        rows.append(
            [name, entry["expert"], entry["measure"], *figures, _span(entry.get("interval")), *counts]
        )
    columns = (
        "class",
        "from",
        "measure",
        "before",
        "after",
        "change",
        "95% interval",
        "train boxes",
        "val boxes",
    )
    note = (
        "The interval is that of the change, from resampling the validation images. If it holds 0, the "
        "change is within noise. The last two columns count the class's boxes in the training images and in "
        "the validation images."
    )
    return Table("Every class, worst loss first.", [("", column) for column in columns], rows, note)


def findings(result: Mapping[str, Any]) -> list[str]:
    """Say how the classes were checked, what was lost and what to do, and what became of the inputs."""
    sources = {name: entry["expert"] for name, entry in result["classes"].items()}
    lines = (
        _measures(result) + _failures(result) + on_taken(result.get("taken", {}), sources) + _noise(result)
    )
    lines += [
        *result.get("lost_outputs", ()),
        *_branches(result.get("candidates", ())),
        *_false_alarms(result),
    ]
    lines += account_lines(result.get("account") or {})
    if stock := result.get("stock"):
        file = paths.MERGED_FOR_ULTRALYTICS.name
        lines += stock_agreement(stock, file) + size_findings(stock) + stock_warnings(stock, file, "--data")
    return [listed([line]) for line in lines]


def _measures(result: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each way in which classes were checked."""
    groups: dict[str, dict[str, Entry]] = {}
    taken = {name for classes in result.get("taken", {}).values() for name in classes}
    for name, entry in result["classes"].items():
        kind = "new" if entry["measure"] == "AP" and entry["before"] is None else entry["measure"]
        kind = "taken" if kind == "unchanged" and name in taken else kind
        kind = "differs" if kind == "unchanged" and name in verdicts.differing(result) else kind
        groups.setdefault(kind, {})[name] = entry

    def mean(kind: str, key: str) -> str:
        return f"{fmean(entry[key] for entry in groups[kind].values()):.1f}"

    sentences = {
        "unchanged": lambda: "unchanged.",
        "taken": lambda: f"TAKEN by a later model: {_names(list(groups['taken']))}.",
        "differs": lambda: "kept exactly in merged.safetensors, but NOT in merged.pt.",
        "AP": lambda: (
            f"checked against labels: {mean('AP', 'before')} AP before, {mean('AP', 'after')} after."
            + _mean_change(result.get("interval"))
        ),
        "new": lambda: f"learned from labels alone, as boxes only: {mean('new', 'after')} AP.",
        "agreement": lambda: (
            f"checked by agreement: {mean('agreement', 'after')}. "
            "That is AP against the model's own boxes, not accuracy."
        ),
        "unchecked": lambda: (
            f"NOT CHECKED, and may be lost: {_names(list(groups['unchecked']))}. "
            "No validation image shows them: add some that do."
        ),
    }
    return [f"{_classes(groups[kind])} {say()}" for kind, say in sentences.items() if kind in groups]


def _mean_change(interval: Sequence[float] | None) -> str:
    if interval is None:
        return ""
    verdict = "within noise" if is_within_noise(interval) else "more than noise"
    return f" That change is {verdict}: its 95% interval is {_span(interval)}."


def _failures(result: Mapping[str, Any]) -> list[str]:
    lines = []
    if names := verdicts.lost(result):
        is_improved = all(result["classes"][name].get("improved") for name in names)
        cure = _CURES.get("improve" if is_improved else result["method"], _CURES["graft"])
        lines.append(f"{_classes(names)} LOST much of what the model knew: {_names(names)}. {cure}")
    if names := verdicts.not_learned(result):
        lines.append(
            f"{_classes(names)} NOT LEARNED, with under {verdicts.LEAST_AP:g} AP: {_names(names)}. Check "
            "their labels, add labelled images of them, or raise --epochs. Small objects may need a larger "
            "--image-size."
        )
    return lines


def _noise(result: Mapping[str, Any]) -> list[str]:
    """Name the classes whose change may be chance, and those with too few boxes to tell."""
    entries = {name: result["classes"][name] for name in verdicts.worst_first(result)}
    measured = {
        name: entry for name, entry in entries.items() if entry["measure"] == "AP" and entry.get("interval")
    }
    few = [name for name, entry in measured.items() if entry["checked_on"] < FEW_BOXES]
    noisy = [
        name
        for name, entry in measured.items()
        if name not in few and entry["before"] is not None and is_within_noise(entry["interval"])
    ]
    lines = [f"For {_names(noisy)}, the change is within noise: other images could reverse it."] * bool(noisy)
    if few:
        lines.append(
            f"The validation images have under {FEW_BOXES} boxes of {_names(few)}, so the AP is less sure "
            "than its interval says."
        )
    return lines


def _branches(candidates: Sequence[Entry]) -> list[str]:
    """Say how each branch was chosen, or why its donor was kept whole."""
    lines: list[str] = []
    for chosen in (branch for branch in candidates if branch["chosen"]):
        rivals = [own for own in candidates if own["branch"] == chosen["branch"]]
        say = _kept_whole if chosen.get("kind") == "whole" else _chosen  # an earlier release has no kind
        lines += say(_cell(chosen["branch"]), chosen, rivals)
    return lines


def _kept_whole(name: str, whole: Entry, rivals: Sequence[Entry]) -> Iterator[str]:
    branches = (own for own in rivals if own["change"] is not None and own is not whole)
    best = max(branches, key=lambda own: own["change"])
    measure = best.get("change_in", best["measure"])
    yield (
        f"{name} is KEPT WHOLE and adds {whole['compute'] - 1:.0%} to the compute, since no branch came near "
        f"it on the validation images. The best adds {best['compute'] - 1:.0%}, and changes the {measure} by "
        f"{best['change']:+.1f}. --method graft accepts that loss."
    )


def _chosen(name: str, chosen: Entry, rivals: Sequence[Entry]) -> Iterator[str]:
    if chosen["AP"] is not None:
        aps = [own["AP"] for own in rivals if own["AP"] is not None]
        yield (
            f"The branch for {name} adds {chosen['compute'] - 1:.0%} to the first model's compute. In a "
            f"short trial of {len(aps)} sizes it had {chosen['AP']:.1f} {chosen.get('measure', 'AP')} on "
            f"the selection images, and the best had {max(aps):.1f}."
        )
    elif len(rivals) > 1:
        yield f"The branch for {name} adds {chosen['compute'] - 1:.0%} to the first model's compute."
    if chosen.get("ended_early"):
        yield (
            f"The branch for {name} ended early, when it was as good as that model on the validation images. "
            "So the figures above may be a little high. To train for longer, give --epochs."
        )
    if sum(own.get("change") is not None for own in rivals) > 1:
        yield (
            f"The first branch for {name} fell short of it on the validation images, so these had a say in "
            "the choice, and the figures above may be a little high."
        )


def _false_alarms(result: Mapping[str, Any]) -> list[str]:
    rates = [rate for entry in result["classes"].values() if (rate := entry.get("false_alarms")) is not None]
    if not rates:
        unmeasured = (
            "False alarms were not measured. To measure them, add --background DIR, with photos that "
            "show none of the added classes."
        )
        return [unmeasured] if result["method"] != "join" else []
    count = (
        f"{sum(rates):.1f} boxes for every 100 background photos not trained on, at confidence {ALARM_SCORE}"
    )
    if names := verdicts.alarming(result):
        cure = "See that those photos show none of them, add more such photos, or raise the confidence."
        return [f"MANY FALSE ALARMS: {count}, of {_names(names)}. {cure}"]
    return [f"False alarms of the added classes: {count}."]


def _plain(table: Table) -> list[str]:
    rows = [[name for _, name in table.columns]]
    rows += [[_cell(cell) for cell in row] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            f"{cell:{align}{width}}" for cell, align, width in zip(row, "<<<>>>>>>", widths, strict=True)
        )
        for row in rows
    ]


def _span(interval: Sequence[float] | None) -> str:
    return " to ".join(_cell(Number(end, signed=True)) for end in interval) if interval else "-"


def _cell(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell).replace("−", "-").replace("–", "-")
    text = listed([cell])
    return text if len(text) <= _NAME_WIDTH else f"{text[: _NAME_WIDTH - 3]}..."


def _names(names: Sequence[str]) -> str:
    return listed([_cell(name) for name in names])


def _classes(names: Collection[str]) -> str:
    return counted(len(names), "class", "classes")
