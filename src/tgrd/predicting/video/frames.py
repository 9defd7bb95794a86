"""What a video and an animated image have in common: frames in time, and warnings about their reading."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from tgrd.data.pixels import Flaw, flaw_of


class Frame(NamedTuple):
    image: Image.Image  # upright RGB
    number: int  # from 0
    time: Fraction  # seconds since the first frame, always rising
    duration: Fraction  # seconds
    pixel_aspect: Fraction  # a pixel's width over its height, as a player shows it


class FrameReader(ABC):
    """An open file of frames. Once `frames` has run out, `warnings` says what was amiss.

    `given_rate` is the user's frames a second, which replaces every time that the file states.
    """

    def __init__(self, path: Path, given_rate: Fraction | None) -> None:
        self.path, self.given_rate = path, given_rate
        self.rate = Fraction(1)  # frames a second, on average
        self.is_rate_assumed = False
        self.expected_frames: int | None = None
        self.count = 0  # frames given so far
        self.end = Fraction(0)  # the time at which the last of them ends
        self._flaws: set[Flaw | None] = set()

    @abstractmethod
    def frames(self) -> Iterator[Frame]:
        """Yield every frame that decodes, in the order in which it is shown. It is an error if none does."""

    def warnings(self) -> list[str]:
        """Return a sentence or two for each thing that was assumed, left out or found damaged."""
        warnings = []
        if self.is_rate_assumed and not self.given_rate:
            warnings.append(
                f"{self.path} states no frame rate, so {float(self.rate):g} frames a second was assumed for "
                "the times and the drawn video. Give the true rate with --fps."
            )
        if not self._shows_something:
            flaw = next(flaw for flaw in Flaw if flaw in self._flaws)
            warnings += [f"The frames of {self.path} {flaw.value}."] * (flaw != Flaw.BLANK)
        return warnings

    @property
    def _shows_something(self) -> bool:
        return None in self._flaws

    def _look_for_flaw(self, image: Image.Image) -> None:
        """A video may start in the dark, so it is flawed only if all its frames are."""
        if not self._shows_something:
            self._flaws.add(flaw_of(image))

    def _next_frame(self, image: Image.Image, time: Fraction, duration: Fraction, aspect: Fraction) -> Frame:
        if self.given_rate:
            time, duration = self.count / self.given_rate, 1 / self.given_rate
        self.count, self.end = self.count + 1, time + duration
        return Frame(image, self.count - 1, time, duration, aspect)
