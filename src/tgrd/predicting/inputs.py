"""The images and videos that the user's paths stand for, and the names of the files written for them."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import note, progress
from tgrd.data.images import IMAGE_SUFFIXES, find_files

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".ogv"}
    | {".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".mxf", ".dv", ".dav", ".y4m", ".mjpeg", ".mjpg"}
    | {".h264", ".264", ".h265", ".265", ".hevc"}
)


@dataclass(frozen=True)
class Job:
    """One image or video, and the two files that are written for it."""

    source: Path
    drawn: Path
    results: Path  # all images share one


def find_inputs(given: Sequence[Path], drawn: Path) -> tuple[list[Path], list[Path]]:
    """Find the images and videos, each once, without the drawings that an earlier run left in `drawn`."""
    found: dict[str, Path] = {}
    for path in given:
        if not path.exists():
            raise UserError(f"{path} does not exist. Give an image, a video or a folder of them.")
        if path.resolve().is_relative_to(drawn.resolve()):
            raise UserError(f"{path} is in {drawn} and could be overwritten. Give another --out.")
        for file in _in_folder(path, drawn.resolve(), given) if path.is_dir() else [path]:
            found.setdefault(absolute(file).as_posix(), file)
    files = found.values()
    return [file for file in files if not _is_video(file)], [file for file in files if _is_video(file)]


def _in_folder(folder: Path, drawn: Path, given: Sequence[Path]) -> list[Path]:
    """A folder stands for its images, or for its videos if it has no image."""
    files = [file for file in find_files(folder) if file.suffix.lower() in IMAGE_SUFFIXES or _is_video(file)]
    files = [file for file in files if not file.resolve().is_relative_to(drawn)]
    if not files:
        raise UserError(f"{folder} holds no image or video. Give one with JPEG, PNG, MP4 or similar files.")
    if not (images := [file for file in files if not _is_video(file)]):
        return files
    named = set(map(absolute, given))
    if left := [file for file in files if _is_video(file) and absolute(file) not in named]:
        note(
            f"note: only the images of {folder} are read, not its videos ({len(left):,}, such as {left[0]}). "
            "To predict a video, name it too."
        )
    return images


def _is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES


def absolute(path: Path) -> Path:
    """Return the path from the root, with links left as they are."""
    return Path(os.path.normpath(path.absolute()))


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


def usable(jobs: Sequence[Job], inspect: Callable[[Path], object], kind: str, skip_bad: bool) -> list[Job]:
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
