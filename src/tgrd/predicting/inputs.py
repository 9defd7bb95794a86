"""The images and videos that the user's paths stand for, and an account of every file that is left out."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from tgrd.common.errors import UserError, counted
from tgrd.common.text import absence
from tgrd.data.images import (
    HEIC_CURE,
    HEIC_SUFFIXES,
    IMAGE_SUFFIXES,
    UNSUPPORTED_SUFFIXES,
    find_files,
    is_animation,
    is_unsupported,
    reads_heic,
)
from tgrd.predicting.video.truncation import starts_as_video

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".ogv"}
    | {".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".mxf", ".dv", ".dav", ".y4m", ".mjpeg", ".mjpg"}
    | {".h264", ".264", ".h265", ".265", ".hevc", ".m2v", ".m2t", ".f4v"}
)
# A camera's number or device, the screen, standard input, or an address, whose two slashes a Path makes one.
_LIVE = re.compile(r"\d{1,2}|/dev/video\d+|screen( \d+)*|webcam|-|[a-z][a-z\d+]+:/.*", re.IGNORECASE)


class Reason(Enum):
    """Why files were left out. Each value is a whole sentence or two, about one file or several."""

    FAULTY = "The file does not decode, and --skip-bad was given."
    HEIC = f"The format is HEIC. {HEIC_CURE}"
    UNSUPPORTED = "The image format is not supported. Convert it to JPEG or PNG."
    VIDEO = "A folder that has images gives only those. To predict a video in it, name the video too."
    OTHER = "The ending is not that of an image or a video. If the file is one, name it too."
    HIDDEN = "The file is hidden, or is the system's own. To predict it, name it too."
    DRAWN = "The file is among the drawings of an earlier run."


@dataclass
class Inputs:
    """Every file that the user's paths stand for is in just one of these three."""

    images: list[Path] = field(default_factory=list)
    videos: list[Path] = field(default_factory=list)
    left_out: dict[Path, Reason] = field(default_factory=dict)

    def account(self, predicted: Collection[Path]) -> str:
        """Say how many files were predicted, and how many were left out for each reason."""
        faulty = [file for file in (*self.images, *self.videos) if file not in predicted]
        left_out = self.left_out | dict.fromkeys(faulty, Reason.FAULTY)
        total = counted(len(predicted) + len(left_out), "file")
        ending = f"left out {len(left_out):,}:" if left_out else "left out none."
        return "\n".join([f"Predicted {len(predicted):,} of {total}, and {ending}", *_in_words(left_out)])


def _in_words(reasons: Mapping[Path, Reason | None]) -> list[str]:
    """Return a line for each reason, with the count and an example."""
    return [
        f"  {len(files):,} ({'such as ' * (len(files) > 1)}{files[0]}): {reason.value}"
        for reason in Reason
        if (files := [file for file in reasons if reasons[file] == reason])
    ]


def find_inputs(given: Sequence[Path], drawn: Path, animations_as_videos: bool = True) -> Inputs:
    """Sort every file, once. `drawn` is the folder in which an earlier run may have left its drawings."""
    verdicts: dict[Path, tuple[Path, Reason | None]] = {}  # by absolute path; None if it is predicted
    for path in given:
        _require_file_or_folder(path)
        if path.resolve().is_relative_to(drawn.resolve()):
            raise UserError(f"{path} is in {drawn} and could be overwritten. Give another --out.")
        for file, reason in _in_folder(path, drawn.resolve()) if path.is_dir() else [(path, None)]:
            earlier = verdicts.get(absolute(file))
            if earlier is None or (earlier[1] and not reason):
                verdicts[absolute(file)] = file, reason
    inputs = Inputs()
    for file, reason in verdicts.values():
        if reason:
            inputs.left_out[file] = reason
        elif _is_video(file) or (animations_as_videos and is_animation(file)):
            inputs.videos.append(file)
        else:
            inputs.images.append(file)
    return inputs


def _require_file_or_folder(path: Path) -> None:
    if path.is_file() or path.is_dir():
        return
    if path.exists() or _LIVE.fullmatch(path.as_posix()):
        shown = re.sub(r"^([\w+]+):/+([^/]*@)?", r"\1://", path.as_posix())  # without a camera's password
        raise UserError(
            f"{shown} is not a file or a folder. Cameras, screens, pipes, streams and web addresses are not "
            "read. Record or download to a file first, and give that file."
        )
    if path.is_symlink():
        raise UserError(absence(path))
    raise UserError(f"{path} does not exist. Give an image, a video or a folder of them.")


def _in_folder(folder: Path, drawn: Path) -> list[tuple[Path, Reason | None]]:
    """A folder stands for its images, or for its videos if it has no image."""
    hidden: list[Path] = []
    reasons = {file: _reason_against(file, drawn) for file in find_files(folder, on_leftover=hidden.append)}
    if None not in reasons.values():
        reasons = {file: None if reason == Reason.VIDEO else reason for file, reason in reasons.items()}
    for path in hidden:
        below = [Path(place, name) for place, _, names in os.walk(path) for name in names]
        reasons |= dict.fromkeys(sorted(below) if path.is_dir() else [path], Reason.HIDDEN)
    if None not in reasons.values():
        problem = f"{folder} holds no image or video that is read. Give one with JPEG, PNG or MP4 files."
        raise UserError("\n".join([problem + " Left out:" * bool(reasons), *_in_words(reasons)]))
    return list(reasons.items())


def _reason_against(file: Path, drawn: Path) -> Reason | None:
    suffix = file.suffix.lower()
    if suffix not in IMAGE_SUFFIXES | UNSUPPORTED_SUFFIXES | VIDEO_SUFFIXES:
        return Reason.OTHER
    if file.resolve().is_relative_to(drawn):
        return Reason.DRAWN
    if is_unsupported(file):
        return Reason.HEIC if suffix in HEIC_SUFFIXES and not reads_heic() else Reason.UNSUPPORTED
    return Reason.VIDEO if suffix in VIDEO_SUFFIXES else None


def _is_video(file: Path) -> bool:
    """Go by the ending, or else by the first bytes, since cameras give an MP4 endings of their own."""
    suffix = file.suffix.lower()
    return suffix in VIDEO_SUFFIXES or (suffix not in UNSUPPORTED_SUFFIXES and starts_as_video(file))


def absolute(path: Path) -> Path:
    """Return the path from the root, with links left as they are."""
    return Path(os.path.normpath(path.absolute()))
