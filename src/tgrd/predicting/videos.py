"""Predicting videos, one frame at a time: a drawn MP4 of each, and a line of results for each frame."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from tgrd.common.files import atomic, protect_others
from tgrd.common.progress import progress
from tgrd.predicting.inputs import Job, output_names, usable
from tgrd.predicting.predictor import Predictor, as_results
from tgrd.predicting.video.library import pyav
from tgrd.predicting.video.reading import VideoReader, inspect_video, read_video
from tgrd.predicting.video.writing import is_our_video, write_video

_FIRST_LINE = re.compile(rb'\{"frame": 0, "time": 0\.0, "width": \d+, "height": \d+, "detections": \[')


def plan(videos: Sequence[Path], out: Path) -> list[Job]:
    """Name the files that will be written for the videos."""
    names = zip(videos, output_names(videos, ".mp4"), strict=True)
    return [
        Job(path, out / "drawn" / name, out / "frames" / name.with_suffix(".jsonl")) for path, name in names
    ]


def check(jobs: Sequence[Job], skip_bad: bool) -> list[Job]:
    """Refuse to replace a file of the user's, and return the jobs whose video has a frame that decodes."""
    if jobs:
        pyav()  # its absence is no fault of a file, to be skipped
    protect_others([job.results for job in jobs], _is_our_results)
    protect_others([job.drawn for job in jobs], is_our_video)
    return usable(jobs, inspect_video, "videos", skip_bad)


def predict(predictor: Predictor, job: Job) -> str:
    """Write the drawn video and the results, keeping neither in memory. Returns the closing text."""
    category_ids, detections = predictor.category_ids, 0
    with (
        read_video(job.source) as video,
        atomic(job.results) as scratch,
        scratch.open("w", encoding="utf-8", newline="\n") as lines,
        write_video(job.drawn, video.rate) as drawn,
    ):
        for frame in progress(video.frames(), job.source.name, video.expected_frames):
            found = predictor.find(frame.image)
            line = {
                "frame": frame.number,
                "time": round(float(frame.time), 6),
                "width": frame.image.width,
                "height": frame.image.height,
                "detections": as_results(found, category_ids),
            }
            lines.write(json.dumps(line, ensure_ascii=False, allow_nan=False) + "\n")
            drawn.add(frame._replace(image=predictor.draw(frame.image, found)))
            detections += len(found)
    written = f"frames: {video.count:,}, drawn in {job.drawn}\ndetections: {detections:,}, in {job.results}"
    return "\n".join([written, *_warnings(video)])


def _warnings(video: VideoReader) -> list[str]:
    warnings = []
    if video.is_cut_off:
        whole = f" of {video.seconds:,.1f}" if video.seconds and video.seconds > video.end else ""
        warnings.append(
            f"warning: {video.path} is cut off after {float(video.end):,.1f}{whole} seconds. The results are "
            f"those of the {video.count:,} frames that it has. For the rest, copy the file again."
        )
    if video.first_damage is not None:
        warnings.append(
            f"warning: {video.path} is damaged, first at about {float(video.first_damage):,.1f} seconds. "
            "Frames that do not decode are left out, and those that follow them may be smeared."
        )
    return warnings


def _is_our_results(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_FIRST_LINE.match(file.read(128)))
