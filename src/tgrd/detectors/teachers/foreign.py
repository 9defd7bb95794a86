"""What a teacher needs to be read from a file format of its own."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path

from tgrd.detectors.base import Teacher


class Foreign(Teacher):
    """Subclass this in one file, and add one line to `families.FORMATS`.

    The spec and the state dict must hold everything, so that a model file needs the original no more.
    The module is imported to look at every model, so it imports its library only when that is used.
    """

    @staticmethod
    @abstractmethod
    def recognises(path: Path, start: bytes) -> bool:
        """Whether this file or folder is of this format. `start` is a file's first bytes."""

    @staticmethod
    @abstractmethod
    def read(path: Path, names: Sequence[str] | None) -> Teacher:
        """`names` are the user's, for a file that does not name its classes."""
