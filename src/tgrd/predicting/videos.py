"""Predicting videos, one frame at a time: a drawn MP4 of each, and a line of results for each frame."""

import json
import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from tgrd.common.files import atomic, protect_others
from tgrd.common.progress import progress
from tgrd.predicting.jobs import FileJob, output_names, usable
from tgrd.predicting.predictor import Predictor, as_results
from tgrd.predicting.video.library import pyav
from tgrd.predicting.video.reading import inspect_video, read_video
from tgrd.predicting.video.writing import is_our_video, write_video

_FIRST_LINE = re.compile(rb'\{"frame": 0, "time": 0\.0, "width": \d+, "height": \d+, "detections": \[')


def plan(videos: Sequence[Path], out: Path) -> list[FileJob]:
    """Name the files that will be written for the videos."""
    names = zip(videos, output_names(videos, ".mp4"), strict=True)
    return [
        FileJob(path, out / "drawn" / name, out / "frames" / name.with_suffix(".jsonl"))
        for path, name in names
    ]


def check(jobs: Sequence[FileJob], skip_bad: bool) -> list[FileJob]:
    """Refuse to replace a file of the user's, and return the jobs whose video has a frame that decodes."""
    if jobs:
        pyav()  # its absence is no fault of a file, to be skipped
    protect_others([job.results for job in jobs], _is_our_results)
    protect_others([job.drawn for job in jobs], is_our_video)
    return usable(jobs, inspect_video, "videos", skip_bad)


def predict(predictor: Predictor, job: FileJob, rate: Fraction | None = None) -> str:
    """Write the drawn video and the results, keeping neither in memory. Returns the closing text."""
    category_ids, detections, crowded = predictor.category_ids, 0, 0
    with (
        read_video(job.source, rate) as video,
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
            crowded += predictor.is_crowded(found)
    written = f"frames: {video.count:,}, drawn in {job.drawn}\ndetections: {detections:,}, in {job.results}"
    warnings = [*video.warnings(), *predictor.crowding(crowded, f"frames of {job.source}")]
    return "\n".join([written, *(f"warning: {warning}" for warning in warnings)])


def _is_our_results(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_FIRST_LINE.match(file.read(128)))
