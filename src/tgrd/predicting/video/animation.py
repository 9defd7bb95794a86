"""The frames of an animated GIF, PNG, WebP or AVIF, which Pillow puts together."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.data.images import open_frames
from tgrd.predicting.video.frames import Frame, FrameReader

_USUAL_DURATION = Fraction(1, 10)  # seconds for which browsers show a frame that states no time


class AnimationReader(FrameReader):
    def __init__(self, path: Path, given_rate: Fraction | None = None) -> None:
        super().__init__(path, given_rate)
        _, milliseconds = next(open_frames(path))
        self.rate = given_rate or 1 / _seconds(milliseconds)
        self.is_rate_assumed, self._is_damaged = not milliseconds, False

    def frames(self) -> Iterator[Frame]:
        try:
            for image, milliseconds in open_frames(self.path):
                self.is_rate_assumed &= not milliseconds
                self._look_for_flaw(image)
                yield self._next_frame(image, self.end, _seconds(milliseconds), Fraction(1))
        except UserError:
            if not self.count:
                raise
            self._is_damaged = True

    def warnings(self) -> list[str]:
        damage = (
            f"{self.path} is cut off or damaged after frame {self.count - 1:,}, and the results end there. "
            "For the rest, copy the file again."
        )
        return super().warnings() + [damage] * self._is_damaged


def _seconds(milliseconds: float) -> Fraction:
    return Fraction(milliseconds / 1000).limit_denominator(1000) or _USUAL_DURATION
