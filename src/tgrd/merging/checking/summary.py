"""What a merge kept and lost, in words and in one screen. `result` is the content of merge.json."""

import textwrap
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from tgrd.common.errors import listed
from tgrd.merging.checking.classes import ALARM_SCORE
from tgrd.reporting.table import Cell, Number, Table

Entry = Mapping[str, Any]  # one class

# A fall by this much is a real loss. A faithful student agrees with its teacher at 70 to 90.
_REAL_LOSS = {"AP": 3.0, "agreement": 50.0}
_ROWS, _WIDTH, _NAME_WIDTH = 10, 100, 30
_MANY_ALARMS = 5  # boxes for every 100 background photos
_CURES = {
    "distil": "Add images of them, labelled or not, raise --epochs, or use --method graft.",
    "graft": "Add images of them, raise --epochs, or allow only larger merge.branch_sizes in params.yaml. "
    "--method join keeps every model exactly.",
}


def severity(entry: Entry) -> float:
    """Rate a class's fall. From 1 it is a real loss, as is the loss of half of a small AP."""
    if entry["measure"] not in _REAL_LOSS or entry["before"] is None:
        return 0.0
    fall = entry["before"] - entry["after"]
    return max(fall / _REAL_LOSS[entry["measure"]], 1.0 if fall > max(1, entry["after"]) else -100.0)


def worst_first(result: Mapping[str, Any]) -> list[str]:
    """Order the classes: real losses, unchecked ones, the other measured ones, and last the unchanged."""

    def rank(name: str) -> tuple[int, float, float]:
        entry = result["classes"][name]
        group = 0 if severity(entry) >= 1 else {"unchecked": 1, "unchanged": 3}.get(entry["measure"], 2)
        return group, -severity(entry), entry["after"] or 0

    return sorted(result["classes"], key=rank)


def lost(result: Mapping[str, Any]) -> list[str]:
    return [name for name in worst_first(result) if severity(result["classes"][name]) >= 1]


def differing(result: Mapping[str, Any]) -> list[str]:
    """Return the classes for which merged.pt does not give what merged.safetensors gives."""
    return (result.get("stock") or {}).get("differs", [])


def class_table(result: Mapping[str, Any], names: Sequence[str]) -> Table:
    rows: list[list[Cell]] = []
    for name in names:
        entry = result["classes"][name]
        change = None if None in (entry["before"], entry["after"]) else entry["after"] - entry["before"]
        counts = Number(entry["boxes"], 0), Number(entry["checked_on"], 0)
        figures = Number(entry["before"]), Number(entry["after"]), Number(change, signed=True)
        rows.append([name, entry["expert"], entry["measure"], *figures, *counts])
    columns = ("class", "from", "measure", "before", "after", "change", "boxes seen", "checked on")
    note = "Boxes seen: in the training images. Checked on: boxes in the held-out images."
    return Table("Every class, worst loss first.", [("", column) for column in columns], rows, note)


def findings(result: Mapping[str, Any]) -> list[str]:
    """Say how the classes were checked, in a sentence for each way, then what was lost and what to do."""
    by_measure: dict[str, dict[str, Entry]] = {}
    stock, differs = result.get("stock"), differing(result)
    for name, entry in result["classes"].items():
        is_new = entry["measure"] == "AP" and entry["before"] is None
        measure = "new" if is_new else entry["measure"]
        by_measure.setdefault("differs" if measure == "unchanged" and name in differs else measure, {})[
            name
        ] = entry

    def mean(measure: str, key: str) -> str:
        return f"{fmean(entry[key] for entry in by_measure[measure].values()):.1f}"

    sentences = {
        "unchanged": lambda: "unchanged.",
        "differs": lambda: "kept exactly in merged.safetensors, but NOT in merged.pt.",
        "AP": lambda: (
            f"checked against labels: {mean('AP', 'before')} AP before, {mean('AP', 'after')} after."
        ),
        "new": lambda: f"learned from labels alone: {mean('new', 'after')} AP.",
        "agreement": lambda: (
            f"checked by agreement: {mean('agreement', 'after')}. "
            "That is AP against the model's own boxes, not accuracy."
        ),
        "unchecked": lambda: (
            f"NOT CHECKED, and may be lost: {_some(list(by_measure['unchecked']))}. "
            "No held-out image shows them: add some that do."
        ),
    }
    lines = [f"{_count(len(by_measure[key]))} {say()}" for key, say in sentences.items() if key in by_measure]
    if names := lost(result):
        cure = _CURES.get(result["method"], _CURES["graft"])
        lines.append(f"{_count(len(names))} LOST much of what the model knew: {_some(names)}. {cure}")
    lines += _branches(result.get("candidates", ())) + _false_alarms(result)
    if stock and stock["compared"] and not differs:
        lines.append(
            f"merged.pt (task {stock['task']}) was run in stock Ultralytics on {stock['images']} images, "
            f"and gave the {stock['compared']} detections that it should."
        )
    if stock and (silent := stock.get("not_compared")):
        lines.append(
            f"merged.pt was NOT COMPARED for {_some(silent)}: their network finds nothing in the "
            f"{stock['images']} images that were run. To check it, give --data with images of them."
        )
    notes = [*result.get("lost_outputs", ()), *(stock["notes"] if stock else ())]
    if differs:
        notes.append("`tgrd predict` and `tgrd export --format onnx` keep what merged.pt does not.")
    return lines + [listed([note]) for note in notes]


def _branches(candidates: Sequence[Entry]) -> list[str]:
    """Say for each branch that was chosen among several how it compares with them and with its donor."""
    lines = []
    for branch in candidates:
        rivals = [other["AP"] for other in candidates if other["branch"] == branch["branch"]]
        if branch["chosen"] and branch["AP"] is not None:
            marks = [f"its model has {branch['donor_AP']:.1f}"] if branch["donor_AP"] is not None else []
            marks += [f"the best of {len(rivals)} sizes has {max(rivals):.1f}"] * (len(rivals) > 1)
            lines.append(
                f"The branch for {_cell(branch['branch'])} adds {branch['compute'] - 1:.2f}, and has "
                f"{branch['AP']:.1f} AP on held-out training images"
                f"{'; ' * bool(marks)}{', and '.join(marks)}."
            )
    return lines


def alarming(result: Mapping[str, Any]) -> list[str]:
    """Return the classes with false alarms, worst first, if together they have many."""
    rates = {
        name: entry["false_alarms"] for name, entry in result["classes"].items() if entry.get("false_alarms")
    }
    return sorted(rates, key=lambda name: -rates[name]) if sum(rates.values()) > _MANY_ALARMS else []


def _false_alarms(result: Mapping[str, Any]) -> list[str]:
    rates = [
        entry["false_alarms"] for entry in result["classes"].values() if entry.get("false_alarms") is not None
    ]
    if not rates:
        unmeasured = (
            "False alarms were not measured. For that, give --background photos without the added classes."
        )
        return [unmeasured] if result["method"] != "join" else []
    count = f"{sum(rates):.1f} boxes for every 100 held-out background photos, at confidence {ALARM_SCORE}"
    if names := alarming(result):
        cure = "See that those photos show none of them, add more such photos, or raise the confidence."
        return [f"MANY FALSE ALARMS: {count}, of {_some(names)}. {cure}"]
    return [f"False alarms of the added classes: {count}."]


def headline(result: Mapping[str, Any]) -> str:
    count, compute = _count(len(result["classes"])), result["compute"]
    return f"{result['method']}: {count}, at {compute:.2f} times the first model's compute."


def closing_text(result: Mapping[str, Any]) -> str:
    changed = [name for name in worst_first(result) if result["classes"][name]["measure"] != "unchanged"]
    lines = _plain(class_table(result, changed[:_ROWS])) if changed else []
    if len(changed) > _ROWS:
        lines.append(f"and {len(changed) - _ROWS} more: see merge.html")
    lines += [""] * bool(lines) + [headline(result)]
    lines += [textwrap.fill(finding, _WIDTH, subsequent_indent="  ") for finding in findings(result)]
    return "\n".join(lines)


def _plain(table: Table) -> list[str]:
    rows = [[name for _, name in table.columns]]
    rows += [[_cell(cell) for cell in row] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            f"{cell:{align}{width}}" for cell, align, width in zip(row, "<<<>>>>>", widths, strict=True)
        )
        for row in rows
    ]


def _cell(cell: Cell) -> str:
    if isinstance(cell, Number):
        return str(cell).replace("−", "-").replace("–", "-")
    text = "".join(character if character.isprintable() else " " for character in cell)
    return text if len(text) <= _NAME_WIDTH else f"{text[: _NAME_WIDTH - 3]}..."


def _some(names: Sequence[str]) -> str:
    return listed([_cell(name) for name in names])


def _count(classes: int) -> str:
    return f"{classes} class{'es' * (classes != 1)}"
