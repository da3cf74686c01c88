"""The training methods, and running one until the certificate accepts what it has learnt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flexcvx import checks
from flexcvx.deciding.rule import FutureCosts, Tick
from flexcvx.errors import InputError, MethodError
from flexcvx.model.notebook import LINE
from flexcvx.model.warm_start import WarmStart
from flexcvx.parallel import one_thread
from flexcvx.prices.choice import suits_prices
from flexcvx.results.sense import Sense
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import Scaled, first_scaling, until_certified
from flexcvx.sddp.futures import JointCuts
from flexcvx.sddp.method import Sddp
from flexcvx.sddp.warm_start import take_over
from flexcvx.training.bounds import Method
from flexcvx.training.deadline import Deadline
from flexcvx.training.earlier import Earlier, Reuse
from flexcvx.training.loop import Trainer
from flexcvx.training.options import Options
from flexcvx.training.record import Progress, Record, stated


class Parts(NamedTuple):
    """A training method, the future costs that it makes, and how it starts from earlier ones."""

    futures: type[FutureCosts]
    method: Callable[..., Method]
    take_over: Callable[[Any, Earlier, Tick, int], Reuse | None]


def _price_decomposition() -> Parts:
    from flexcvx.prices.futures import MemberCosts  # its compiled code is slow to load
    from flexcvx.prices.method import PriceSearch
    from flexcvx.prices.warm_start import take_over

    return Parts(MemberCosts, PriceSearch, take_over)


METHODS: dict[str, Callable[[], Parts]] = {
    "sddp": lambda: Parts(JointCuts, Sddp, take_over),
    "prices": _price_decomposition,
}


@dataclass
class Learnt:
    """A policy's future costs, with the name of the method that makes them and its record."""

    method: str
    futures: FutureCosts
    record: Record = field(default_factory=Record)
    is_on_trial: bool = False  # nobody asked for this method, and it has not yet been trained
    warm_start: WarmStart | None = None

    @classmethod
    def nothing(
        cls,
        method: str,
        problem: Scaled,
        risks: Sequence[RiskMeasure],
        options: Options,
        usual: str | None = None,
    ) -> "Learnt":
        """If `method` is "auto", the `usual` one for this model goes first."""
        by_prices = False
        if method == "auto":
            may = options.upper_bound != "deterministic" and not problem.graph.is_cyclic
            by_prices = may and (usual == "prices" if usual else suits_prices(problem, options.gap))
            method = "prices" if by_prices else "sddp"
        if not isinstance(method, str) or method not in METHODS:
            raise checks.unknown("method", "training method", method, ["auto", *METHODS])
        if method == "prices" and problem.graph.is_cyclic:
            raise InputError("method: price decomposition needs a horizon that ends; use 'sddp'")
        return cls(
            method, METHODS[method]().futures.untrained(problem, risks), is_on_trial=by_prices
        )

    def take_over(self, earlier: Earlier, options: Options, deadline: Deadline) -> Reuse | None:
        """Begin with what an earlier policy has learnt. That takes at most half the time limit."""
        if earlier.header["method"] != self.method:
            return None
        threads = options.workers if isinstance(options.workers, int) else 1
        with one_thread(), deadline.catching_interrupt(), deadline.until(deadline.limit / 2):
            return METHODS[self.method]().take_over(self.futures, earlier, deadline.tick, threads)

    def train(
        self,
        options: Options,
        deadline: Deadline,
        save: Callable[[], None],
        sense: Sense,
        warm: tuple[Earlier, Reuse | None] | None = None,
    ) -> None:
        """Learn more. If the certificate calls for another scaling, learning starts afresh."""
        earlier, reuse = warm or (None, None)
        saved_at = 0.0
        before = self.method, self.futures, self.record

        def report(progress: Progress) -> None:
            nonlocal saved_at
            if earlier:
                words = reuse.words if reuse else None
                self.warm_start = WarmStart.of(words, self.record, earlier.header)
            if deadline.seconds - saved_at >= options.checkpoint_every:
                save()
                saved_at = deadline.seconds
            if options.progress:
                with one_thread():  # the user's own solves must not meet our pool of threads
                    options.progress(stated(progress, sense))
            else:
                LINE.show(progress, sense=sense)

        def attempt(problem: Scaled) -> None:
            nonlocal reuse
            parts = METHODS[self.method]()
            if problem is not self.futures.problem:
                self.futures = parts.futures.untrained(problem, before[1].risks)
                self.record, reuse = Record(), None
            done = reuse.iterations if reuse else self.record.latest.iteration
            method = parts.method(self.futures, deadline, options, done)
            Trainer(method, self.record, options, deadline, report, is_warm=bool(reuse)).run()

        if not options.progress:
            LINE.show()
        with one_thread(), deadline.catching_interrupt():
            try:
                try:
                    until_certified(self.futures.problem, attempt)
                except MethodError:
                    if not self.is_on_trial:
                        raise
                    self.method = "sddp"  # which learns dead ends of the members together
                    until_certified(first_scaling(self.futures.problem.original), attempt)
            except BaseException:
                self.method, self.futures, self.record = before
                if not options.progress:
                    LINE.show(status="failed")
                raise
            self.is_on_trial = False
            if not options.progress:
                LINE.show(self.record.latest, self.record.status, sense)
            save()
