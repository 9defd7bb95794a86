"""One image or video to predict, and the names of the files that are written for it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import note, progress
from tgrd.predicting.inputs import absolute


@dataclass(frozen=True)
class FileJob:
    """One image or video, and the two files that are written for it."""

    source: Path
    drawn: Path
    results: Path  # all images share one


def output_names(files: Sequence[Path], suffix: str) -> list[Path]:
    """Name each file by its path below the folder common to all, with `suffix`. Clashes are numbered."""
    root = os.path.commonpath([absolute(path).parent for path in files]) if files else ""
    names: dict[str, Path] = {}
    for path in files:
        name, copy = absolute(path).relative_to(root).with_suffix(suffix), 1
        while str(name).casefold() in names:
            copy += 1
            name = name.with_stem(f"{path.stem}-{copy}")
        names[str(name).casefold()] = name
    return list(names.values())


def usable(
    jobs: Sequence[FileJob], inspect: Callable[[Path], object], kind: str, skip_bad: bool
) -> list[FileJob]:
    """Return the jobs whose file passes `inspect`. A fault is met here, before anything is written."""
    passed = []
    for job in progress(jobs, kind):
        try:
            inspect(job.source)
            passed.append(job)
        except UserError as error:
            if not skip_bad:
                raise UserError(f"{error} To leave faulty {kind} out, use --skip-bad.") from None
            note(f"skipped: {error}")
    return passed
