"""Runs grouped by their parameters, and compared seed by seed."""

import json
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from tgrd.common.errors import UserError, did_you_mean
from tgrd.reporting.runs import Run
from tgrd.reporting.seeds import CONFIDENCE, paired, spread
from tgrd.reporting.table import Number

_USUAL = re.compile(
    r"carriers\.[^.]+\.(final|controls\.[^.]+)\.(AP|agreement)|reciprocal\.(AP|agreement|delta_own)\.min"
)
_CONTROL = re.compile(r"(carriers\.[^.]+)\.controls\.[^.]+\.(AP|agreement)")


def compare(runs: Sequence[Run], baseline: str | None = None, patterns: Sequence[str] = ()) -> dict[str, Any]:
    """Group the runs that differ only in the seed. The baseline's group, or the first run's, comes first.

    `patterns` choose metrics by dotted key. Each group lists the parameters on which any groups differ.
    """
    groups = _groups(runs, baseline)
    keys = _metrics(runs, patterns)
    settings = [group[0].parameters for group in groups]
    varied = [
        key
        for key in dict.fromkeys(key for one in settings for key in one)
        if any((key in one, one.get(key)) != (key in settings[0], settings[0].get(key)) for one in settings)
    ]
    return {
        "confidence": CONFIDENCE,
        "groups": [_describe(group, groups[0], keys, varied) for group in groups],
    }


def in_words(comparison: dict[str, Any]) -> str:
    lines = []
    for number, group in enumerate(comparison["groups"], start=1):
        base = comparison["groups"][0]["parameters"]
        own = {key: json.dumps(value, ensure_ascii=False) for key, value in group["parameters"].items()}
        changes = [
            f"{key}={own[key]}"
            for key in own
            if number == 1 or base.get(key, ...) != group["parameters"][key]
        ]
        changes += [f"no {key}" for key in base if key not in own]
        title = f"Group {number}" + " (baseline)" * (number == 1 and len(comparison["groups"]) > 1)
        lines.append(f"{title}: {', '.join(changes)}" if changes else title)
        lines.append("  runs: " + ", ".join(f"{run['name']} (seed {run['seed']})" for run in group["runs"]))
        against = group.get("against_baseline", {})
        rows = [["metric", "seeds", "mean", "sd", *(["minus baseline"] if against else [])]]
        for key, figure in group["metrics"].items():
            numbers = [str(Number(figure.get(name), 2)) for name in ("mean", "sd")]
            rows.append(
                [
                    key,
                    str(figure["seeds"]),
                    *numbers,
                    *([_difference(against[key])] if key in against else []),
                ]
            )
        lines += _aligned(rows)
        if gains := group["against_controls"]:
            lines.append("  final carrier minus control")
            lines += _aligned([[f"  {key}", _difference(gain)] for key, gain in gains.items()])
        lines.append("")
    lines.append(
        f"Differences are paired by seed, with a {CONFIDENCE:.0%} t interval. Within noise: it holds 0."
    )
    return "\n".join(lines).replace("−", "-").replace("–", "-")


def _groups(runs: Sequence[Run], baseline: str | None) -> list[list[Run]]:
    names = [run.name for run in runs]
    if baseline is not None and baseline not in names:
        raise UserError(f"--baseline {baseline} is not among the runs: {', '.join(names)}. Name one of them.")
    groups: list[list[Run]] = []
    for run in sorted(runs, key=lambda run: run.name != baseline):
        group = next((group for group in groups if group[0].parameters == run.parameters), None)
        twin = next((other for other in group or [] if other.seed == run.seed), None)
        if group is None:
            groups.append([run])
        elif twin is None:
            group.append(run)
        elif twin.metrics != run.metrics:
            raise UserError(
                f"{twin.name} and {run.name} have the same parameters and seed but other results, so their "
                "code, data or hardware differ. Name the runs to compare, and leave one of these out."
            )
    return [sorted(group, key=lambda run: run.seed) for group in groups]


def _metrics(runs: Sequence[Run], patterns: Sequence[str]) -> list[str]:
    known = list(dict.fromkeys(key for run in runs for key in run.metrics))
    for pattern in patterns:
        if not any(fnmatchcase(key, pattern) for key in known):
            hint = did_you_mean(pattern, known) or " `dvc metrics show` lists the keys."
            raise UserError(f"--metric {pattern} matches no figure of the summary.{hint}")
    if patterns:
        return [key for key in known if any(fnmatchcase(key, pattern) for pattern in patterns)]
    return [key for key in known if _USUAL.fullmatch(key)]


def _describe(group: list[Run], baseline: list[Run], keys: list[str], varied: list[str]) -> dict[str, Any]:
    values = {key: found for key in keys if (found := _by_seed(group, key))}
    controls = filter(
        None, map(_CONTROL.fullmatch, dict.fromkeys(key for run in group for key in run.metrics))
    )
    described = {
        "parameters": {key: group[0].parameters[key] for key in varied if key in group[0].parameters},
        "runs": [{"name": run.name, "seed": run.seed} for run in group],
        "metrics": {key: spread(found) for key, found in values.items()},
        "against_controls": {
            key[0]: paired(_by_seed(group, f"{key[1]}.final.{key[2]}"), _by_seed(group, key[0]))
            for key in controls
        },
    }
    if group is not baseline:
        described["against_baseline"] = {
            key: paired(found, base) for key, found in values.items() if (base := _by_seed(baseline, key))
        }
    return described


def _by_seed(group: list[Run], key: str) -> dict[int, float]:
    return {run.seed: run.metrics[key] for run in group if key in run.metrics}


def _difference(gap: dict[str, Any]) -> str:
    if "mean" not in gap:
        return gap["verdict"]
    mean = Number(gap["mean"], 2, signed=True)
    if "interval" not in gap:
        return f"{mean}: {gap['verdict']}"
    low, high = (Number(end, 2, signed=True) for end in gap["interval"])
    return f"{mean} ({low} to {high}, {gap['seeds']} seeds): {gap['verdict']}"


def _aligned(rows: list[list[str]]) -> list[str]:
    """Align the first column to the left, then up to three of numbers to the right, then free text."""
    numeric = range(1, 4) if len(rows[0]) > 2 else range(0)
    widths = [max(len(row[column]) for row in rows) for column in range(len(numeric) + 1)]
    return [
        "  "
        + "  ".join(
            [row[0].ljust(widths[0]), *(row[c].rjust(widths[c]) for c in numeric), *row[len(widths) :]]
        )
        for row in rows
    ]
