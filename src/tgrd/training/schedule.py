"""How long a training lasts, and its learning rate at each step."""

import math
from dataclasses import dataclass

from tgrd.config.training import Train


@dataclass(frozen=True)
class Schedule:
    settings: Train
    steps: int
    before: int = 0  # steps of the same schedule that earlier trainings took
    after: int = 0  # and that later ones will take

    def fraction_done(self, step: int) -> float:
        return (self.before + step) / (self.before + self.steps + self.after)

    def lr(self, step: int) -> float:
        settings, done = self.settings, self.fraction_done(step)
        if settings.schedule == "cosine":
            factor = (1 + math.cos(math.pi * done)) / 2
        else:
            factor = 0.1 ** sum(done >= milestone for milestone in settings.milestones)
        if self.before + step < settings.warmup_steps:
            start = settings.warmup_start
            factor *= start + (1 - start) * (self.before + step) / settings.warmup_steps
        return settings.lr * factor


def count_steps(epochs: float, images: int, settings: Train) -> int:
    """A pass over the data fills its last batch."""
    per_epoch = settings.epoch_images or math.ceil(images / settings.batch_size) * settings.batch_size
    return max(1, math.ceil(epochs * per_epoch / settings.batch_size - 1e-9))
