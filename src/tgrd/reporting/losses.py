"""The loss curves as one table for each kind of training, which `dvc plots` draws as one chart."""

from collections.abc import Mapping, Sequence

from tgrd.reporting.table import csv_text

Rows = Sequence[Mapping[str, str]]  # of one training's curve
_KINDS = ("experts", "carriers", "progressive", "controls", "reciprocal")


def loss_tables(curves: Mapping[str, Rows]) -> dict[str, str]:
    """Return the CSV text of each kind of training, from the curves by their models' keys.

    A trajectory's steps follow one another on one line.
    """
    tables: dict[str, list[tuple[str, int, str, str]]] = {kind: [] for kind in _KINDS}
    steps_before: dict[tuple[str, str], int] = {}
    for key, rows in curves.items():
        kind, name = line = _kind_and_name(key)
        before = steps_before.get(line, 0)
        for row in rows:
            steps_before[line] = step = before + int(row["step"])
            terms = (term for term in row if term not in ("step", "lr"))
            tables[kind].extend((name, step, term, row[term]) for term in terms)
    return {kind: csv_text([("training", "step", "term", "loss"), *rows]) for kind, rows in tables.items()}


def _kind_and_name(key: str) -> tuple[str, str]:
    group, *parts = key.split("/")
    if group == "carriers":
        return "carriers" if parts[0] == "step0" else "progressive", parts[1]
    return group, "-".join(parts)
