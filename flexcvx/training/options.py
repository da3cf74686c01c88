"""The options of training, checked once."""

from collections.abc import Callable
from dataclasses import dataclass

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.files import PathLike, check_writable
from flexcvx.parallel import Workers
from flexcvx.training.kinds import BOUND_KINDS
from flexcvx.training.record import Progress


@dataclass
class Options:
    gap: float | None
    time_limit: float | None
    iterations: int | None
    seed: int
    upper_bound: str
    workers: Workers
    checkpoint: PathLike | None
    checkpoint_every: float
    progress: Callable[[Progress], None] | None

    def __post_init__(self) -> None:
        if self.gap is not None:
            self.gap = checks.number("gap", self.gap, low=0)
        self.seed = checks.count("seed", self.seed, low=0)
        self.checkpoint_every = checks.number("checkpoint_every", self.checkpoint_every, low=0)
        if self.time_limit is not None:
            self.time_limit = checks.positive("time_limit", self.time_limit)
        if self.iterations is not None:
            self.iterations = checks.count("iterations", self.iterations)
        if self.upper_bound not in BOUND_KINDS:
            raise checks.unknown("upper_bound", "kind", self.upper_bound, BOUND_KINDS)
        if self.progress is not None and not callable(self.progress):
            raise InputError("progress: give a function that takes a Progress, such as print")
        if self.checkpoint is not None:
            check_writable("checkpoint", self.checkpoint)
