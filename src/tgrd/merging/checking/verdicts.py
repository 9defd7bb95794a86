"""Which classes of a merge need the user's attention. `result` is the content of merge.json."""

from collections.abc import Mapping, Sequence
from typing import Any

Entry = Mapping[str, Any]  # one class

# A fall by this much is a real loss. A faithful student agrees with its teacher at 70 to 90.
_REAL_LOSS = {"AP": 3.0, "unchanged": 3.0, "agreement": 50.0}
LEAST_AP = 5.0  # a class that was to be learned from its labels and stays under this was not learned
_MANY_ALARMS = 5  # boxes for every 100 background photos


def severity(entry: Entry) -> float:
    """Rate a class's fall. From 1 it is a real loss, as is the loss of half of a small AP."""
    if entry["measure"] not in _REAL_LOSS or entry["before"] is None:
        return 0.0
    fall = entry["before"] - entry["after"]
    return max(fall / _REAL_LOSS[entry["measure"]], 1.0 if fall > max(1, entry["after"]) else -100.0)


def is_not_learned(entry: Entry) -> bool:
    """Tell whether a new class, or one that was to be improved, has next to no AP and is not lost."""
    is_learned_anew = entry["before"] is None or entry.get("improved", False)
    return entry["measure"] == "AP" and is_learned_anew and entry["after"] < LEAST_AP and severity(entry) < 1


def is_within_noise(interval: Sequence[float] | None) -> bool:
    """Tell whether other validation images could have given a change of the other sign."""
    return interval is not None and interval[0] <= 0 <= interval[1]


def worst_first(result: Mapping[str, Any]) -> list[str]:
    """Order the classes: lost, not learned, unchecked, the other measured ones, and last the unchanged."""

    def rank(name: str) -> tuple[int, float, float]:
        entry = result["classes"][name]
        group = {"unchecked": 2, "unchanged": 4}.get(entry["measure"], 3)
        group = 0 if severity(entry) >= 1 else 1 if is_not_learned(entry) else group
        return group, -severity(entry), entry["after"] or 0

    return sorted(result["classes"], key=rank)


def lost(result: Mapping[str, Any]) -> list[str]:
    return [name for name in worst_first(result) if severity(result["classes"][name]) >= 1]


def not_learned(result: Mapping[str, Any]) -> list[str]:
    return [name for name in worst_first(result) if is_not_learned(result["classes"][name])]


def differing(result: Mapping[str, Any]) -> list[str]:
    """Return the classes for which merged.pt does not give what merged.safetensors gives."""
    return (result.get("stock") or {}).get("differs", [])


def alarming(result: Mapping[str, Any]) -> list[str]:
    """Return the classes with false alarms, worst first, if together they have many."""
    rates = {
        name: entry["false_alarms"] for name, entry in result["classes"].items() if entry.get("false_alarms")
    }
    return sorted(rates, key=lambda name: -rates[name]) if sum(rates.values()) > _MANY_ALARMS else []
