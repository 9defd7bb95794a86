"""What `tgrd status` prints: a line for each stage of the workspace, and for each combination of a sweep."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

from tgrd.running.ledger import Ledger
from tgrd.running.states import State

_WORDS = ("running", "queued", "failed", "cancelled", "done")  # a combination has the first that a stage has


def as_json(ledger: Ledger, states: Mapping[str, State]) -> dict[str, Any]:
    def stages(combination: str) -> list[dict[str, Any]]:
        return [_described(state) for state in states.values() if state.entry.combination == combination]

    return {
        "stages": stages(""),
        "combinations": [
            {"name": name, "values": values, "state": _overall(own), "stages": own}
            for name, values in ledger.combinations.items()
            for own in [stages(name)]
        ],
    }


def _described(state: State) -> dict[str, Any]:
    entry = state.entry
    details = {"job": entry.job, "cause": state.cause, "reason": state.reason}
    details["log"] = entry.log.as_posix() if entry.log.exists() else None
    known = {key: value for key, value in details.items() if value}
    return {"name": entry.name, "state": state.word, **known, **state.progress}


def _overall(stages: Sequence[Mapping[str, Any]]) -> str:
    return next((word for word in _WORDS if any(stage["state"] == word for stage in stages)), "done")


def in_words(status: Mapping[str, Any]) -> str:
    stages, combinations = status["stages"], status["combinations"]
    if not stages and not combinations:
        return (
            "`tgrd run` has started nothing in this project. `tgrd run --dry-run` lists what is out of date."
        )
    parts = []
    if stages:
        parts.append([*_stage_lines(stages), f"Stages: {_counts(stages)}."])
    if combinations:
        parts.append([*_combination_lines(combinations), f"Combinations: {_counts(combinations)}."])
    if any(item["state"] in ("failed", "cancelled") for item in (*stages, *combinations)):
        parts.append(["The same `tgrd run` command goes on from here, and keeps what is done."])
    return "\n\n".join("\n".join(lines) for lines in parts)


def _combination_lines(combinations: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    width = max(len(combination["name"]) for combination in combinations)
    for combination in combinations:
        stages, state = combination["stages"], combination["state"]
        counts = "" if state == "done" else f"stages: {_counts(stages)}"
        yield f"{combination['name']:{width}}  {state:9}  {counts}".rstrip()
        notable = [stage for stage in stages if stage["state"] in ("running", "failed")]
        stopped = [stage for stage in stages if stage["state"] == "cancelled"]
        yield from (f"    {line}" for line in _stage_lines(notable or stopped[:1]))


def _stage_lines(stages: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    width = max((len(stage["name"]) for stage in stages), default=0)
    for stage in stages:
        yield f"{stage['name']:{width}}  {stage['state']:9}  {_details(stage)}".rstrip()


def _details(stage: Mapping[str, Any]) -> str:
    if stage["state"] == "failed" and "log" in stage:
        return f"{stage['reason']}  See {stage['log']}"
    figures = [f"step {stage['step']:,} of {stage['steps']:,}"] if "step" in stage else []
    figures += [f"loss {stage['loss']:g}"] if "loss" in stage else []
    figures += [f"{timedelta(seconds=stage['seconds_left'])} left"] if "seconds_left" in stage else []
    return ", ".join(figures) or stage.get("reason", "")


def _counts(items: Sequence[Mapping[str, Any]]) -> str:
    counts = Counter(item["state"] for item in items)
    return ", ".join(f"{counts[word]} {word}" for word in _WORDS if counts[word])
