"""The pairs of `pairs.py`, and their donors: yolov8n.pt after a stock fine-tune on each dataset."""

import hashlib
import json
import multiprocessing
import resource
import time
from dataclasses import dataclass, field
from importlib.metadata import version

import stock

from tgrd.readers.source import read_source


@dataclass(frozen=True)
class Pair:
    dataset: str
    size: int = 256
    steps: int = 800  # of the donor's fine-tune
    options: dict = field(default_factory=dict)  # of that fine-tune


PAIRS = {
    "hogs": Pair("hogs"),
    "letters": Pair("asl_letters"),
    "cells": Pair("bccd"),
    "uno": Pair("uno_crops", options={"fliplr": 0.0}),  # a mirrored digit is no digit
    "cells_640": Pair("bccd", size=640, steps=260),
}


def timed(function, *arguments, **options):
    """Run a function in a process of its own, and return its minutes on the clock and of CPU time."""

    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    start, before = time.perf_counter(), used()
    child = multiprocessing.get_context("spawn").Process(target=function, args=arguments, kwargs=options)
    child.start()
    child.join()
    if child.exitcode:
        raise SystemExit(f"{function.__name__} failed.")
    return {"minutes": (time.perf_counter() - start) / 60, "CPU minutes": (used() - before) / 60}


def fine_tuned(start, train, pair, folder):
    """Return a fine-tuned model's file and what it took. It is trained again only if its inputs change."""
    digest = hashlib.sha256(repr((pair, version("ultralytics"), train.files.tolist())).encode())
    for content in (start.read_bytes(), train.boxes.tobytes(), train.labels.tobytes()):
        digest.update(content)
    file = folder / digest.hexdigest()[:12] / "donor.pt"
    if not (record := file.with_suffix(".json")).exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        took = timed(stock.fine_tune, start, {"train": train}, pair.steps, pair.size, file, **pair.options)
        record.write_text(json.dumps(took))
    return file, json.loads(record.read_text())


def donor_of(pair, first, data, folder):
    return fine_tuned(first, read_source(data / pair.dataset).splits["train"], pair, folder / "donors")
