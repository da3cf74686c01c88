"""The other blocks' part in the search for prices. Each is trained apart, on any worker."""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from flexcvx.errors import UnboundedError
from flexcvx.parallel import Workers
from flexcvx.prices.others import Answer, Experience, OtherBlock
from flexcvx.prices.pricing import Pricing
from flexcvx.prices.team import Count, Job, Team
from flexcvx.sddp.futures import JointCuts
from flexcvx.sddp.pools import Pools
from flexcvx.training.tuning import TUNING

Result = TypeVar("Result")


class _Turn(NamedTuple):
    number: int  # of the block
    experience: Experience
    seed: int


class _Proof(NamedTuple):
    bound: float
    pools: Pools  # without their problem, which is far larger to send
    limited: bool


class OtherSearch:
    def __init__(self, blocks: Sequence[OtherBlock], workers: Workers, tick: Count) -> None:
        # Their time goes to Python, so local workers are processes, which take seconds to start.
        is_quick = sum(len(block.entries) for block in blocks) < TUNING.stages_for_processes
        self._blocks = blocks
        self._team = Team(None if isinstance(workers, int) and is_quick else workers, blocks, tick)

    def _map(
        self, job: Job[_Turn, tuple[Result, Experience]], pricing: Pricing, rng: np.random.Generator
    ) -> Iterator[Result]:
        turns = [
            _Turn(number, block.experience, int(rng.integers(2**63)))
            for number, block in enumerate(self._blocks)
        ]
        done = self._team.map(job, pricing, turns)
        for block, (result, experience) in zip(self._blocks, done, strict=True):
            block.experience = experience
            yield result

    def answers(self, pricing: Pricing, rng: np.random.Generator) -> Iterator[Answer]:
        return self._map(_answer, pricing, rng)

    def prove(
        self, pricing: Pricing, rng: np.random.Generator
    ) -> tuple[float, dict[OtherBlock, JointCuts]]:
        """A lower bound on their cost under the prices, and the future costs of each."""
        bound, cuts = 0.0, {}
        for block, proof in zip(self._blocks, self._map(_prove, pricing, rng), strict=True):
            bound += proof.bound
            cuts[block] = block.future_costs(pricing, proof.pools, limited=proof.limited)
        return bound, cuts


def _taken_up(blocks: Sequence[OtherBlock], turn: _Turn) -> tuple[OtherBlock, np.random.Generator]:
    """A copy, since a worker's own block has missed the turns that other workers took."""
    block = copy.copy(blocks[turn.number])
    block.experience = turn.experience
    return block, np.random.default_rng(turn.seed)


def _answer(
    blocks: Sequence[OtherBlock], pricing: Pricing, turn: _Turn, tick: Count
) -> tuple[Answer, Experience]:
    block, rng = _taken_up(blocks, turn)
    cuts = block.train(pricing, 1, rng, tick, limited=True)
    return block.answer(pricing, cuts, tick), block.experience


def _prove(
    blocks: Sequence[OtherBlock], pricing: Pricing, turn: _Turn, tick: Count
) -> tuple[_Proof, Experience]:
    block, rng = _taken_up(blocks, turn)
    try:
        cuts = block.train(pricing, TUNING.others_passes, rng, tick, limited=False)
        bound = block.value(pricing, cuts, 0, cuts.problem.initial, 0)
    except UnboundedError:  # at these prices, that is
        cuts = block.train(pricing, TUNING.others_passes, rng, tick, limited=True)
        return _Proof(-np.inf, cuts.pools, limited=True), block.experience
    return _Proof(bound, cuts.pools, limited=False), block.experience
