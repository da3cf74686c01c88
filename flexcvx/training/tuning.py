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
    wide_gap: float = 0.05  # beyond this, a policy says how to narrow it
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
    # Choosing price decomposition
    fleet_members: int = 10  # SDDP proves gaps with up to 6 states, and is far off with 30
    member_states: int = 4  # a larger block's own cuts would converge too slowly
    general_members: int = 60  # outside a family: with more, one iteration would take minutes
    # Nodes times members that SDDP closes in a second or two; ten times as many, if it must.
    small_fleet_tree: int = 3000
    usual_price_gap: float = 0.01  # what prices reach on a small tree
    # Price decomposition
    sampled_members: int = 32  # whose response, corrected now and then, stands for all
    largest_sample: int = 200  # the sample doubles when its errors hold the bound back
    price_steps: int = 20  # between two proofs, which then take about a third of the time
    first_rate: float = 0.3  # of the usual price, for an imbalance of the fleet's whole swing
    least_rate: float = 0.01  # below this, prices that chatter would stop before they arrive
    rate_growth: float = 1.1
    rate_cut: float = 0.8
    cooling: float = 0.4  # of the rates, once the prices only swing about the best ones
    momentum: float = 0.85
    averaged_steps: int = 8  # about one swing of the prices
    thorough_rounds: int = 8  # times the clearings of a step, since a schedule must fit its prices
    planning_stiffness: float = 30  # too small a booking costs far more than too large a one
    peak_stiffness: float = 1  # in charges: how far a policy's premium falls if the peak doubles
    peak_points: int = 48  # on the grid of peaks; four times as many for a bound and a policy
    least_stress: float = 0.08  # the step of the probabilities towards the worst case
    plan_rounds: ByEngine = ByEngine(4, 3)  # clearings in a step, by whether the market is simple
    # The work in a stage on each rung, in nodes, and the fewest and most levels of memory there.
    # Each memory is made from the answers on the rung below. Those without any allow few levels.
    memory_ladder: tuple[tuple[int, int, int], ...] = ((0, 5, 5), (400, 12, 45), (1000, 25, 100))
    family_ladder: tuple[tuple[int, int, int], ...] = ((0, 5, 5), (65, 5, 20))
    least_store_share: float = 0.05  # of a step in the mean of what the fleet holds
    trend_width: float = 0.6  # in standard deviations of the memory, to smooth what the fleet holds
    nearly_settled_prices: float = 0.02  # the bound's rise in an iteration, before memory is added
    settled_prices: float = 0.004  # and before the steps are shortened again
    table_entries: float = 3e8  # of the members' future costs: 1.2 GB
    proof_points: float = 3e8  # on the grids of one proof: a few seconds
    finest_grid: int = 8  # parts of a cell: finer ones add under 0.02% to the bound
    points_per_clearing: int = 40  # grid points that take as long as clearing one member
    sampled_paths: int = 120  # for the statistical bound: fewer leave a margin of over 3%
    sampled_of_family: int = 12  # its members take thirty times as long as the fleet's
    search_trials: int = 10  # states at which each is cut in a step
    proof_trials: int = 25  # and in a proof
    trial_paths: int = 5  # that replace the oldest of them each time
    others_every: int = 4  # steps between two answers of the blocks on the general route
    others_passes: int = 3
    stages_for_processes: int = 200  # of all those blocks: fewer are done before a process starts
    # SDDP
    walk_patience: int = 40  # cuts can take many walks to close in on a degenerate optimum
    stage_seconds: float = 6e-3  # of solving in an iteration: ten times what Python adds
    growth_iterations: int = 10  # then four more paths: late cuts depend less on each other
    most_paths: int = 48  # more repeat each other's cuts
    search_paths: int = 12  # the level method needs many iterations more than many paths
    steadied_states: int = 10  # from here on, early trial points stray to far corners
    steadied_iterations: int = 140
    # Integers
    whole_paths: int = 4  # in an iteration: each of their cuts takes several searches
    whole_walk_patience: int = 6  # a gap that cuts cannot close does not shrink with more walks
    lagrangian_nodes: int = 60  # of one search, whose bound holds wherever it ends
    lagrangian_steps: int = 8  # towards the best slope, for each instance
    lagrangian_searches: int = 2000  # for all the instances that are cut at once
    # A horizon that repeats
    most_laps: int = 6  # between two rises of all cuts
    proven_rise: float = 0.5  # of the usual one: with as much proven in every state, laps end
    rise_quantile: float = 0.25  # of the rises where the policy went: the usual one
    most_sweeps: int = 8  # of the hull's points, for one deterministic bound
    longest_sample: float = 30_000  # the stages of an average path, beyond which none is sampled


TUNING = Tuning()
