"""The tuned numbers of training. None of them bears on whether a bound is valid."""

from typing import NamedTuple


class ByEngine(NamedTuple):
    """One value for stages that are solved many at a time, and one for the others."""

    batched: float
    single: float

    def of(self, is_batched: bool) -> float:
        return self.batched if is_batched else self.single


class Tuning(NamedTuple):
    # Stopping
    default_gap: ByEngine = ByEngine(1e-3, 1e-2)  # what can be proven in seconds
    stall_paths: ByEngine = ByEngine(200, 40)  # without a rise for this long, learning is over
    stall_paths_per_state: ByEngine = ByEngine(20, 2)  # more states, longer plateaus
    stall_share: float = 0.1  # of the gap: a smaller rise is none
    floor_patience: int = 4  # a bound can rest on its floor this much longer before cuts reach it
    closing_in: float = 0.9  # a gap that shrinks less than this over several estimates is stuck
    # Upper bounds
    tree_nodes: ByEngine = ByEngine(100_000, 6_000)  # a second or so for a walk of the tree
    inner_states: int = 6  # an envelope's points grow exponentially with the states
    quick_inner_states: int = 3  # up to here, a proof is worth its time even if nobody asked
    inner_idle: int = 1  # estimates for which a point is kept though nothing rests on it
    inner_paths: int = 400  # more in one estimate leave too few estimates
    sample_solves: ByEngine = ByEngine(5000, 500)  # in each stage, for a margin near 1%
    # Time limits
    margin: float = 1.6  # an estimate's solves start colder than training's
    closing_share: float = 0.15  # of a time limit: the most that is kept for a last estimate
    trial_share: float = 0.2  # of a time limit: the most to risk on an estimate that may not end
    # The certificate
    audit_paths: int = 12
    audit_growth: int = 6  # bad scaling shows early, so audits come at ever longer intervals
    # SDDP
    batch_solves: int = 800  # in each stage of an iteration: more repeat each other's cuts
    search_paths: int = 12  # the level method needs many iterations more than many paths
    steadied_states: int = 10  # from here on, early trial points stray to far corners
    steadied_iterations: int = 140


TUNING = Tuning()
