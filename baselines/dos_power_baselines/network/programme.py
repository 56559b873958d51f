"""The best charges by ages, as the duals of a linear programme over the loops' frequencies.

A variable is the share of the time in which a loop stands at one age and state, and responds in one way. The
frequencies must balance, and the packets must fit the channels on average in each common state. The programme
begins with waiting as its only response. Each round adds the best responses to the last round's duals, until
none is better (column generation). Any charges give a bound, so these need not be exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dos_power_baselines._lib import Array
from dos_power_baselines.core.side import occupancy
from dos_power_baselines.core.stability import turn_length
from dos_power_baselines.network.charge import Charged, Charges, jammers_of, side_of
from dos_power_env.network import Group, NetworkModel
from dos_power_env.network.link_law import LinkLaw

_MOST_NODES = 6_000  # This limits the states times the ages, summed over the kinds of loop.
_LARGEST_LOSS = 3e4  # Ages are followed until a loss is this many ordinary ones.
_LARGEST_CUT = 1e-3
_ROUNDS = 40
_SOLVER_TOLERANCE = 1e-6  # The solver may take a smaller share of the time for zero.
_TOLERANCE = 1e-5  # A response must save this share of an ordinary loss.


class Found(NamedTuple):
    charges: Charges
    is_whole: bool  # whether the programme's ages held nearly all of the cost


class _Responses(NamedTuple):
    """Variables of the programme, which run along the last axis."""

    cost: Array
    cut_off: Array  # about how much more it would cost, if the last age did not hold the loss down
    balance: sparse.csc_array  # [nodes + kinds, variables]
    packets: sparse.csc_array  # [columns × common states, variables]


class _Kind:
    """The part of the programme for one kind of loop. Its nodes run by state, and within that by age."""

    def __init__(self, model: NetworkModel, group: Group, durations: int, unit: float) -> None:
        self.law = LinkLaw(jammers_of(model, group, durations > 0, nodes=16), max(durations, 1))
        self._group = group
        self._durations = durations
        self._unit = unit
        self._moves = model.gamma * self.law.transition
        self.common = self.law.common * (durations > 0)
        losses = group.ages.loss(np.arange(6 * turn_length(model) + 24), False)
        self._losses = losses[: max(np.searchsorted(losses, _LARGEST_LOSS * unit), 2)]
        self._cut_off = np.zeros(len(self._losses))
        self._cut_off[-1] = (
            group.ages.loss(np.array(len(self._losses) + turn_length(model)), False) - self._losses[-1]
        )
        self.shape = len(self.law.start), len(self._losses)
        # A loop at the last age stays there after a loss.
        self._older = np.minimum(np.arange(self.shape[1]) + 1, self.shape[1] - 1)
        inflow = np.outer((1 - model.gamma) * self.law.start, np.arange(self.shape[1]) == 0)
        self.inflow = len(group.loops) * np.append(inflow, 1.0)  # The last row counts the loops.

    def respond(self, charges: Array, values: Array | None) -> _Responses:
        """The best response at each node, to the duals of its balance. With no `values`, it is to wait."""
        price = np.zeros(self.shape)
        if values is not None:
            later = self._unit * self._moves @ values[:-1].reshape(self.shape)
            price = self._losses + later[:, self._older] - later[:, :1]
        rule = Charged(self._group.model, self._group, self.law, Charges(charges, self._durations))
        response = rule.respond(np.maximum(price, 0))
        lost = response.lost
        count = lost.size
        ages = self.shape[1]
        after_loss = sparse.csr_array((np.ones(ages), (self._older, np.arange(ages))), shape=(ages, ages))
        after_delivery = sparse.csr_array(np.eye(ages, 1) + np.zeros(ages))
        balance = sparse.eye_array(count)
        for to_age, chance in ((after_loss, lost), (after_delivery, 1 - lost)):
            balance -= sparse.kron(self._moves.T, to_age) @ sparse.diags_array(chance.ravel())
        row = response.columns * charges.shape[1] + self.common[:, None]
        node = np.arange(count).reshape(self.shape)
        chances, *places = (x.ravel() for x in np.broadcast_arrays(response.packets, row, node))
        packets = sparse.csc_array((chances, tuple(places)), shape=(charges.size, count))
        packets.eliminate_zeros()
        cost = (response.spent - response.charged + lost * self._losses).ravel() / self._unit
        cut_off = (lost * self._cut_off).ravel() / self._unit
        return _Responses(cost, cut_off, sparse.vstack([balance, np.ones((1, count))], format="csc"), packets)


def best_charges(model: NetworkModel, durations: int, unit: float) -> Found | None:
    """`unit` is an ordinary loss. The result is None if the programme is too large, or has no solution."""
    kinds = [_Kind(model, group, durations, unit) for group in model.groups]
    if sum(len(kind.inflow) for kind in kinds) > _MOST_NODES:
        return None
    first = kinds[0]
    shares = occupancy(side_of(model.groups[0].model, first.law), model.criterion) / model.duration
    room = np.tile(model.capacity * np.bincount(first.common, shares), (model.columns, 1))
    inflow = np.concatenate([kind.inflow for kind in kinds])
    ends = np.cumsum([len(kind.inflow) for kind in kinds])[:-1]

    def respond(charges: Array, values: Array | None) -> _Responses:
        own_values = [None] * len(kinds) if values is None else np.split(values, ends)
        parts = [kind.respond(charges, own) for kind, own in zip(kinds, own_values, strict=True)]
        costs, cut_offs, balances, packets = zip(*parts, strict=True)
        return _Responses(
            np.concatenate(costs),
            np.concatenate(cut_offs),
            sparse.block_diag(balances, format="csc"),
            sparse.hstack(packets, "csc"),
        )

    cost, cut_off, balance, packets = respond(np.zeros(room.shape), None)
    found = None
    for _ in range(_ROUNDS):
        programme = cost, packets, room.ravel(), balance, inflow
        result = linprog(*programme, method="highs")
        if not result.success:  # Where a level is rare, presolving can take the programme for infeasible.
            result = linprog(*programme, method="highs", options={"presolve": False})
        if not result.success:
            break
        values = result.eqlin.marginals
        charges = np.maximum(-result.ineqlin.marginals, 0)
        table = unit * charges.reshape(room.shape)
        # The solver cannot tell the duals of very rare states, so they get no more than the other states.
        trusted = np.minimum(table, table[room > _SOLVER_TOLERANCE].max())
        found = Found(Charges(trusted, durations), bool(cut_off @ result.x <= _LARGEST_CUT * result.fun))
        new = respond(table, values)
        reduced_cost = new.cost - values @ new.balance + charges @ new.packets
        better = np.flatnonzero(reduced_cost < -_TOLERANCE * (1 + new.cost))
        if not better.size:
            break
        cost = np.append(cost, new.cost[better])
        cut_off = np.append(cut_off, new.cut_off[better])
        balance = sparse.hstack([balance, new.balance[:, better]], "csc")
        packets = sparse.hstack([packets, new.packets[:, better]], "csc")
    return found
