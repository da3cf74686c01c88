"""A family's side of one stage, for many instances: its bids, and its decisions once cleared."""

import numpy as np

from flexcvx.checks import Floats, Ints
from flexcvx.deciding.causes import Cause
from flexcvx.engines import Solutions, Status
from flexcvx.prices.family_costs import FamilyCosts, Instances


class FamilyBids:
    def __init__(
        self, costs: FamilyCosts, place: int, states: Floats, nodes: Ints, features: Floats
    ) -> None:
        self._costs, self._place, self._nodes, self._features = costs, place, nodes, features
        self.family, self._states = costs.family, states[:, costs.family.entries]

    def ask(self, prices: Floats) -> Floats:
        """Each member's injection (instances, members, points) at prices (instances, points)."""
        self._shape = len(prices), self.family.count, prices.shape[1]
        row, member, point = np.indices(self._shape).reshape(3, -1)
        self._asked = Instances(
            member,
            self._nodes[row],
            self._states[row, member],
            prices[row, point],
            self._features,
            row,
        )
        self._found, injected = self._costs.solve(self._place, self._asked)
        self.is_stranded = self._found.status.reshape(self._shape).any(axis=(1, 2))
        return injected.reshape(self._shape)

    def learn_dead_ends(self) -> None:
        self.ask(np.zeros((len(self._nodes), 1)))
        self._costs.learn_dead_ends(self._place, self._asked, self._found)

    def causes(self) -> list[Cause]:
        self.ask(np.zeros((len(self._nodes), 1)))
        return self._costs.causes(self._place, self._asked, self._found)

    def settle(self, step: Ints, share: Floats, found: Solutions) -> None:
        """Write the decisions a `share` of the way from each instance's `step` to its next point.

        A mix of two feasible decisions is feasible, and injects the mix of their powers.
        """
        rows = np.arange(len(step))

        def mixed(table: Floats) -> Floats:
            table, weight = table.reshape(*self._shape, -1), share[:, None, None]
            return (1 - weight) * table[rows, :, step] + weight * table[rows, :, step + 1]

        mould, columns = self.family.moulds[self._place], mixed(self._found.columns)
        columns = columns.reshape(-1, columns.shape[2])
        # At those powers the other columns are solved for again, since a mix leaves costs slack.
        own, once = self._asked, slice(None, None, self._shape[2])
        asked = Instances(
            own.members[once],
            own.nodes[once],
            own.states[once],
            0 * own.prices[once],
            own.features,
            own.rows[once],
            columns[:, mould.coupled[mould.coupled >= mould.program.incoming]],
        )
        again = self._costs.solve(self._place, asked)[0]
        columns = np.where(again.status[:, None] == Status.OPTIMAL, again.columns, columns)
        found.columns[:, mould.columns] = columns.reshape(len(step), *mould.columns.shape)
        found.slopes[:, self.family.entries] = mixed(self._found.slopes)
        found.future[:] += mixed(self._found.future).sum(axis=(1, 2))
        found.status[self.is_stranded] = Status.INFEASIBLE
