"""The plan of a merge: what will be done, and why. Training and checking read it, and decide nothing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

from pydantic import TypeAdapter

from tgrd.common.errors import listed
from tgrd.common.files import read_json, write_json
from tgrd.config import paths
from tgrd.merging.planning.account import Account, account_lines
from tgrd.merging.settings import Size

Role = Literal[
    "whole",  # its networks are kept as they are
    "exact",  # it has the first model's backbone, so its upper layers become a branch with no training
    "donor",  # it teaches a branch
    "teacher",  # it teaches the student
]


@dataclass(frozen=True)
class Lesson:
    """What one branch is to learn, and the sizes to try for it. Prices are the FLOPs that a branch adds."""

    name: str
    classes: list[str]
    donor: str | None = None  # a model other than the first that knows the classes
    images: int = 0  # those that have something to teach, which sets the length of a training
    has_true_labels: bool = True  # false: the branches are scored on model-labelled boxes
    can_match_donor: bool = False  # the trained branch is compared with its donor
    learns_outputs: bool = False  # small branches learn the donor's outputs, beside the boxes
    starts_from_donor: bool = False  # small branches get the donor's weights, and not the first model's
    may_end_early: bool = False  # its training ends as soon as the branch is as good as the donor
    refines: bool = False  # the first model knows the classes, so small branches stay near its weights
    strides: list[int] = field(default_factory=list)  # the levels of a small branch
    has_large_objects: bool = False  # they need the coarse levels of a donor's neck
    smalls: list[tuple[Size, int]] = field(default_factory=list)  # each size with its price, cheapest first
    reserves: list[tuple[Size, int]] = field(default_factory=list)  # larger sizes, which get no trial
    full_prices: tuple[int, int] = (0, 0)  # the least and the most, since a donor's cut is fitted later
    has_full: bool = True  # whether the full branch is a candidate
    whole_price: int | None = None  # of the donor, if it is kept whole when no branch comes near it
    room: float | None = None  # the highest price that `--compute` allows

    @property
    def small_prices(self) -> list[int]:
        return [price for _, price in self.smalls]

    @property
    def tries_full(self) -> bool:
        """Whether the full branch gets a trial if the largest small one wins. A donor's is a last resort."""
        return self.has_full and not self.can_match_donor

    @property
    def has_trial(self) -> bool:
        return len(self.smalls) + self.tries_full > 1

    @property
    def measure(self) -> str:
        """What a branch's score is. Against model-labelled boxes, AP measures agreement and not accuracy."""
        return "AP" if self.has_true_labels else "agreement"

    @property
    def least_price(self) -> int:
        return min([*self.small_prices, self.full_prices[0]])

    @property
    def most_price(self) -> int:
        smalls = (price for _, price in self.smalls + self.reserves)
        return max([*smalls, self.full_prices[1] * self.has_full, self.whole_price or 0])


@dataclass(frozen=True)
class Plan:
    """All that is decided before training. Each field has a default, for the plans of earlier releases."""

    method: str = ""
    reason: str = ""
    first: str = ""  # as in `Job`
    roles: dict[str, Role] = field(default_factory=dict)  # what each model that gives a class becomes
    lessons: list[Lesson] = field(default_factory=list)
    fixed_flops: int = 0  # of a graft: all that is not trained
    recipe: str = ""  # of a distil
    soft_teachers: list[tuple[str, int]] = field(default_factory=list)  # of a distil: model and network
    architecture: str = ""
    image_size: list[int] = field(default_factory=list)
    compute: float = 0  # over the first model's: exact if there are no steps, and else at most
    first_flops: int = 0
    least_compute: float = 0
    steps: int = 0
    more_steps: int = 0  # if a branch falls short
    sources: dict[str, str | None] = field(default_factory=dict)  # as in `Job`
    given_by: dict[str, list[str]] = field(default_factory=dict)  # as in `Job`
    boxes: dict[str, int] = field(default_factory=dict)  # of each class, in the training images
    too_few: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)  # classes
    added: list[str] = field(default_factory=list)  # as in `Job`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    why_whole: list[str] = field(default_factory=list)  # those of the warnings that explain a high compute
    lost_outputs: list[str] = field(default_factory=list)  # those of the warnings that the result repeats
    taken: dict[str, list[str]] = field(default_factory=dict)  # by model: classes that a later model takes
    account: Account = field(default_factory=dict)  # what becomes of each model, class and label

    @property
    def united(self) -> set[str]:
        """The classes that several models give."""
        givers = Counter(name for own in self.given_by.values() for name in own)
        return {name for name, count in givers.items() if count > 1}

    def models_as(self, *roles: Role) -> list[str]:
        return [name for name, role in self.roles.items() if role in roles]

    def with_whole(self, donors: Sequence[str]) -> "Plan":
        """Return the plan as it turned out, if no branch came near these donors and they were kept whole."""
        if not donors:
            return self
        lessons = [lesson for lesson in self.lessons if lesson.name not in donors]
        learned = {name for lesson in lessons for name in lesson.classes}
        is_graft = bool(lessons or self.models_as("exact"))
        return replace(
            self,
            method="graft" if is_graft else "join",
            reason=self.reason if is_graft else "no branch came near its donor",
            architecture=f"{self.architecture}; but in the end with {listed(donors)} joined whole",
            roles=self.roles | dict.fromkeys(donors, "whole"),
            lessons=lessons,
            unchanged=[name for name in self.sources if name not in learned],
        )

    def save(self) -> None:
        write_json(paths.MERGE_PLAN, asdict(self))

    @staticmethod
    def load() -> "Plan":
        return TypeAdapter(Plan).validate_python(read_json(paths.MERGE_PLAN))

    def text(self, seconds: float, more_seconds: float = 0) -> str:
        """Word the plan for a person, who will wait `seconds` in all, and `more_seconds` if needed."""
        few = listed([f"{name} ({self.boxes[name]})" for name in self.too_few], 12)
        least, most = (f"{ratio:.2f}" for ratio in (self.least_compute, self.compute))
        compute = f"{f'{least} to ' * (least != most)}{most} × the first model's compute"
        more = (
            f"up to {self.more_steps:,} more steps if a branch falls short, about {_duration(more_seconds)}"
        )
        exact = set(self.unchanged).difference(*self.taken.values())
        rows = {
            "Method": f"{self.method}, since {self.reason}",
            "Classes": f"{len(self.sources)}, of which {len(exact)} stay exactly as they are",
            "Rarely seen": few if self.method != "join" else "",
            "Architecture": self.architecture,
            "Size": f"{max(self.image_size)} px, {compute}",
            "Steps": f"{self.steps:,}" if self.steps else "none",
            "Time expected": f"about {_duration(seconds)} in all{', on one device' * bool(self.steps)}",
            "If needed": more if self.more_steps else "",
        }
        lines = [f"{name + ':':15}{text}" for name, text in rows.items() if text]
        lines += account_lines(self.account)
        return "\n".join([*lines, *self.notes, *(f"warning: {text}" for text in self.warnings)])


def _duration(seconds: float) -> str:
    if seconds < 85:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
