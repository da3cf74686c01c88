"""Values that vary by stage, by member of a fleet, or at random."""

from flexcvx.profiles.horizon import Horizon, Hours, stage_starts, step_lengths
from flexcvx.profiles.kinds import Each, Fixed, Profile, Random, raw
from flexcvx.profiles.tables import in_time_order, members_of, per_member, random_tables, tabulate

__all__ = [
    "Each",
    "Fixed",
    "Horizon",
    "Hours",
    "Profile",
    "Random",
    "in_time_order",
    "members_of",
    "per_member",
    "random_tables",
    "raw",
    "stage_starts",
    "step_lengths",
    "tabulate",
]
