"""The exact optimum of a small network, by value iteration on the joint state of its loops.

Let H_D be the mean of the next step's V, given that just the loops in the set D get a delivery. That outcome
costs C_D = Σ_{i ∉ D} loss_i + γ H_D, and Q is the cost of the powers plus the mean of C_D. Given the other
loops' powers, Q is a single loop's λp + c q, so the last sender's best power comes from its price c.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import NdBSpline

from dos_power_baselines._lib import Array, InputError, Lanes
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError, Cost, make_cost
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.side import SideProcess, attack_law
from dos_power_baselines.core.stability import lasting_growth, least_persistence, turn_length
from dos_power_baselines.dp.driver import fixed_point
from dos_power_baselines.network.axes import AgeAxis, Axis, ErrorAxis
from dos_power_baselines.network.relaxation import Relaxation
from dos_power_env.model import State
from dos_power_env.network import Group, NetworkModel, best_send

_MOST_LOOPS = 6
# These limit the nodes along one axis.
_FEWEST_ERRORS = 24
_MOST_ERRORS = 160
_MOST_AGES = 256
_ITERATIONS = 600
# Solutions with these shares of the nodes are compared, and their disagreement is the error.
_SHARES = (0.6, 0.8, 1.0)
_AGE_SHARES = (0.04, 0.06, 0.1, 0.15, 0.22, 0.33, 0.5, 0.8, 1.0)

Loops = tuple[int, ...]


class _Option(NamedTuple):
    """Some loops send fixed powers, and one more sends its best."""

    fixed: dict[int, float]
    free: int


class Plan(NamedTuple):
    nodes: int  # along each axis, at the finest
    attacks: int  # nodes of a continuous attack's law, likewise
    options: list[_Option]


def plan_for(model: NetworkModel, accuracy: Accuracy) -> Plan:
    """Raises `InputError`, with the reason, if the joint state is not small."""
    groups = _group_of_each_loop(model)
    if model.loops > _MOST_LOOPS:
        raise InputError(f"its {model.loops} loops have too many joint states")
    if model.sees_errors and model.states > 1:
        raise InputError("with the errors seen, each loop must have one state")
    options = list(_options(model, groups))
    attacks = accuracy.resolutions[0].attacks
    cases = math.prod(law.attacks.size for law in _jammers(model, attacks))
    per_node = cases * len(options) * (1 if model.sees_errors else math.prod(map(AgeAxis.streaks, groups)))
    nodes = int((accuracy.joint_work / per_node) ** (1 / model.loops))
    if nodes < (_FEWEST_ERRORS if model.sees_errors else 2 * turn_length(model) + 4):
        raise InputError("its loops and their attacks have too many joint states")
    return Plan(min(nodes, _MOST_ERRORS if model.sees_errors else _MOST_AGES), attacks, options)


def _group_of_each_loop(model: NetworkModel) -> list[Group]:
    by_loop = {loop: group for group in model.groups for loop in group.loops.tolist()}
    return [by_loop[loop] for loop in range(model.loops)]


def _sets(model: NetworkModel) -> Iterator[Loops]:
    """Every set of loops that can send together, the empty one first."""
    for size in range(model.channels + 1):
        yield from itertools.combinations(range(model.loops), size)


def _options(model: NetworkModel, groups: list[Group]) -> Iterator[_Option]:
    for loops in itertools.islice(_sets(model), 1, None):
        *others, free = sorted(loops, key=lambda loop: len(groups[loop].powers or range(10**6)))
        if any(groups[loop].powers is None for loop in others):
            raise InputError("on several channels, all loops but one need power_levels or lam = 0")
        if math.prod(len(groups[loop].powers or ()) for loop in others) > 1_000:
            raise InputError("its loops have too many combinations of power_levels")
        for powers in itertools.product(*(groups[loop].powers or () for loop in others)):
            yield _Option(dict(zip(others, powers, strict=True)), free)


def _jammers(model: NetworkModel, nodes: int) -> list[SideProcess]:
    groups = _group_of_each_loop(model)
    return [attack_law(group.model, nodes) for group in (groups[:1] if model.shares_jammer else groups)]


class JointOptimum(Reference[NetworkModel]):
    """One solution. A function of the state is an array [the jammers' states, loop 0's nodes, …]."""

    def __init__(self, relaxation: Relaxation, plan: Plan, share: float, accuracy: Accuracy) -> None:
        self.model = model = relaxation.model
        self._groups = _group_of_each_loop(model)
        self._options = plan.options
        nodes = round(share * plan.nodes)
        self.axes: list[Axis] = [
            ErrorAxis(relaxation.loops[group].model, nodes, share**2)
            if model.sees_errors
            else AgeAxis(group, nodes)
            for group in self._groups
        ]
        self._jammers = _jammers(model, round(plan.attacks * (share if model.sees_errors else share**0.5)))
        self._transition = reduce(np.kron, [law.transition for law in self._jammers])
        self._first = reduce(np.kron, [law.start for law in self._jammers])
        self._cases = list(self._attack_cases())

        shape = len(self._first), *(len(axis.loss) for axis in self.axes)
        tolerance = 10 * accuracy.iteration_tolerance
        outcome = fixed_point(self._step, np.zeros(shape), self._size, tolerance, _ITERATIONS)
        if not outcome.converged:
            raise ConvergenceError(
                f"the iteration over the joint state still changes by {outcome.change:.2g}"
            )
        self.iterations = outcome.iterations
        gain = self._gain(outcome.values)
        criterion = model.criterion
        first = self._first @ self._mean(outcome.values, [axis.start for axis in self.axes]).ravel()
        cost = criterion.start_weight * first + criterion.later_weight * gain
        self.solved_cost = make_cost(model, cost, 2 * outcome.error * abs(cost), "grid")
        self._removed = criterion.start_weight * criterion.later_weight * gain
        self._splines = {loops: self._spline(x) for loops, x in self._later(outcome.values).items()}

    @property
    def cost(self) -> Cost:
        return self.solved_cost

    def _attack_cases(self) -> Iterator[tuple[Array, list[Array]]]:
        """For each combination of nodes, its chance and each loop's attack, by the jammers' state."""
        jammers = self._jammers
        shape = (-1, *[1] * self.model.loops)
        states = np.indices([law.size for law in jammers]).reshape(len(jammers), -1)
        for nodes in itertools.product(*(range(law.attacks.shape[1]) for law in jammers)):
            places = list(zip(jammers, states, nodes, strict=True))
            chance = np.prod([law.weights[state, node] for law, state, node in places], axis=0)
            attacks = [law.attacks[state, node].reshape(shape) for law, state, node in places]
            yield chance.reshape(shape), attacks * (self.model.loops // len(jammers))

    @staticmethod
    def _mean(values: Array, matrices: Sequence[Array]) -> Array:
        """Apply one matrix along each loop's axis, those that shrink the array first."""
        for loop in sorted(range(len(matrices)), key=lambda loop: len(matrices[loop])):
            before = values.shape[: loop + 1]
            after = values.shape[loop + 2 :]
            matrix = matrices[loop]
            if after:
                values = matrix @ values.reshape(math.prod(before), matrix.shape[1], -1)
            else:
                values = values.reshape(-1, matrix.shape[1]) @ matrix.T
            values = values.reshape(*before, len(matrix), *after)
        return values

    def _gain(self, values: Array) -> float:
        """The mean V after a delivery to every loop. It is taken out at each step and summed apart."""
        return float(self._first @ self._mean(values, [axis.after_delivery for axis in self.axes]).ravel())

    def _size(self, values: Array) -> Array:
        """Each node must settle on its own scale, since the far ones may be larger by any factor."""
        return np.abs(values) + (abs(self._gain(values)) or 1e-12 * np.abs(values).max())

    def _later(self, values: Array) -> dict[Loops, Array]:
        """γ H_D for each set D."""
        values = np.tensordot(self.model.gamma * self._transition, values - self._gain(values), 1)
        return {
            loops: self._mean(
                values, [x.after_delivery if i in loops else x.after_loss for i, x in enumerate(self.axes)]
            )
            for loops in _sets(self.model)
        }

    def _step(self, values: Array) -> Array:
        losses = np.meshgrid([0], *(axis.loss for axis in self.axes), indexing="ij", sparse=True)[1:]
        costs = _outcome_costs(self._later(values), losses)
        result = sum(chance * self._least(costs, attacks) for chance, attacks in self._cases)
        # On a channel that loses nothing the schedule is a cycle, around which an average's V would turn.
        return (values + 3 * result) / 4 if self.model.average else np.asarray(result)

    def _candidates(
        self, costs: dict[Loops, Array], attacks: Sequence[Array]
    ) -> Iterator[tuple[Array, Array]]:
        """For each option, Q and the power of its free loop."""
        for fixed, free in self._options:
            lost, delivered = (self._q_value(costs, fixed, attacks, sure) for sure in ((), (free,)))
            power, saving = best_send(self._groups[free].model, lost - delivered, attacks[free])
            yield lost - saving, power

    def _least(self, costs: dict[Loops, Array], attacks: Sequence[Array]) -> Array:
        return reduce(np.minimum, (value for value, _ in self._candidates(costs, attacks)))

    def _q_value(
        self, costs: dict[Loops, Array], powers: dict[int, Lanes], attacks: Sequence[Array], sure: Loops = ()
    ) -> Array:
        """Q if these loops send these powers, and those in `sure` get a delivery for nothing."""
        if not powers:
            return costs[sure]
        models = {loop: self._groups[loop].model for loop in powers}
        q = {loop: models[loop].channel.drop_probability(p, attacks[loop]) for loop, p in powers.items()}
        total: Any = sum(models[loop].lam * power for loop, power in powers.items())
        for loops, cost in costs.items():
            if {*sure} <= {*loops} <= {*sure, *powers}:
                total = total + math.prod(1 - q[loop] if loop in loops else q[loop] for loop in q) * cost
        return total

    def _spline(self, later: Array) -> tuple[list[int], NdBSpline | Array]:
        """Over the loops without a delivery, with the jammers' state last."""
        loops = [loop for loop in range(self.model.loops) if later.shape[loop + 1] > 1]
        fitters = [x.fitter if loop in loops else np.ones((1, 1)) for loop, x in enumerate(self.axes)]
        table = np.moveaxis(self._mean(later, fitters), 0, -1)
        table = table.reshape(*(len(fitters[loop]) for loop in loops), -1)
        knots = tuple(self.axes[loop].knots for loop in loops)
        return loops, NdBSpline(knots, table, self.axes[0].degree) if loops else table

    def _costs_in(self, state: State) -> tuple[dict[Loops, Array], dict[Loops, Array]]:
        """C_D in each lane: with the true losses, and with those of the nearest place on the axes."""
        places, nearest = zip(*(axis.locate(state, loop) for loop, axis in enumerate(self.axes)), strict=True)
        levels = [
            np.abs(law.attacks[:, :1] - a).argmin(axis=0)
            for law, a in zip(self._jammers, state.attack, strict=False)
        ]
        jammers = np.ravel_multi_index(levels, [law.size for law in self._jammers])
        later = {}
        for delivered, (loops, spline) in self._splines.items():
            if isinstance(spline, NdBSpline):
                values = spline(np.column_stack([places[loop] for loop in loops]))
                later[delivered] = values[np.arange(len(jammers)), jammers]
            else:
                later[delivered] = spline[jammers]
        return _outcome_costs(later, list(self.model.loss_in(state))), _outcome_costs(later, nearest)

    def best_power(self, state: State, step: int) -> Array:
        values, free_powers = zip(
            *self._candidates(self._costs_in(state)[0], list(state.attack)), strict=True
        )
        best = np.argmin(values, axis=0)
        power = np.zeros(state.attack.shape)
        for number, (fixed, free) in enumerate(self._options):
            for loop, sent in (*fixed.items(), (free, free_powers[number])):
                power[loop] += (best == number) * sent
        return power

    def regret(self, state: State, power: Array, step: int) -> Array:
        """Beyond the end of an axis it includes the loss that the axis leaves out, so its sum stays right."""
        costs, on_the_axes = self._costs_in(state)
        attacks = list(state.attack)
        q_value = self._q_value(costs, dict(enumerate(power)), attacks)
        return np.maximum(q_value - self._least(on_the_axes, attacks), 0)

    def value(self, state: State, step: int) -> Array:
        return self._least(self._costs_in(state)[0], list(state.attack)) + self._removed


def _outcome_costs(later: dict[Loops, Array], losses: Sequence[Array]) -> dict[Loops, Array]:
    return {
        loops: sum(loss for loop, loss in enumerate(losses) if loop not in loops) + values
        for loops, values in later.items()
    }


def solve_jointly(relaxation: Relaxation, plan: Plan, accuracy: Accuracy) -> JointOptimum:
    """The last of several solutions. Its error covers their disagreement, and the tails that all cut off."""
    model = relaxation.model
    shares: Sequence[float] = _SHARES
    if not model.sees_errors:
        shares = [share for share in _AGE_SHARES if share * plan.nodes >= turn_length(model) + 3]
    costs = []
    for share in shares:
        optimum = JointOptimum(relaxation, plan, share, accuracy)
        costs.append(optimum.cost.value)
        if not model.sees_errors:  # A longer axis of ages raises the cost ever less, until it has settled.
            costs = costs[-2:]
            if len(costs) == 2 and np.ptp(costs) < 100 * accuracy.iteration_tolerance * costs[-1]:
                break
    tails = sum(
        (lasting_growth(loop) * least_persistence(loop)) ** axis.losses_to_the_end
        for loop, axis in zip(model.loop_models, optimum.axes, strict=True)
    )
    value = costs[-1]
    error = optimum.cost.error + np.abs(np.array(costs) - value).max() + tails * abs(value)
    optimum.solved_cost = make_cost(model, max(value, 0.0), error, "grid")
    return optimum
