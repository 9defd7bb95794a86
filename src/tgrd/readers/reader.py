"""What a format's reader is given, and what it must provide."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from tgrd.data.images import is_leftover
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings
from tgrd.readers.tree import Tree


@dataclass
class Reading:
    """One read of one dataset."""

    tree: Tree  # the folder that holds the labels
    images: Tree  # the same, unless the images were given apart
    findings: Findings
    given: Path | None = None  # the label file, when the user named one and not a folder
    followed: set[Path] = field(default_factory=set)  # lists of images that need no warning

    def ending(self, *suffixes: str) -> list[Path]:
        """Return the label files to choose among."""
        if not self.given:
            return self.tree.ending(*suffixes)
        return [self.given] if self.given.name.lower().endswith(suffixes) else []

    def around(self) -> list[Path]:
        """Return the dataset's files.

        A named file may lie among anything, so only those at the top then count.
        """
        if not self.given:
            return self.tree.files
        files = (file for folder in {self.tree.root, self.given.parent} for file in folder.iterdir())
        return sorted(file for file in files if not is_leftover(file.name) and not file.is_dir())


@dataclass(frozen=True)
class Reader:
    format: str  # its name for --format
    title: str  # what its label files are, for messages
    find: Callable[[Reading], list[Path]]  # its label files, from a glance: a damaged one is still its own
    read: Callable[[list[Path], Reading], dict[str, Draft]]  # by split
    suffixes: tuple[str, ...] = ()  # of a file that describes a whole dataset, and so may be named alone
