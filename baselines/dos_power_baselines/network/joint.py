"""The exact optimum of a small network, by value iteration on the joint state of its loops.

Let H_D be the mean of the next step's V, given that just the loops in the set D get a delivery. That outcome
costs C_D = Σ_{i ∉ D} loss_i + γ H_D, and Q is the cost of the powers plus the mean of C_D. Given the other
loops' powers, Q is a single loop's λp + c q, so the last sender's best power comes from its price c.

With the attack seen late, the state holds the jammers' modes of the step before. Q is then averaged over
their present modes before the choice is made, and all powers come from levels.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import NdBSpline

from dos_power_baselines._lib import Array, InputError, Lanes
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError, Cost, make_cost
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.stability import lasting_growth, least_persistence, turn_length
from dos_power_baselines.dp.driver import fixed_point
from dos_power_baselines.network.axes import AgeAxis, Axis, ErrorAxis
from dos_power_baselines.network.charge import condensed
from dos_power_baselines.network.relaxation import Relaxation
from dos_power_env.model import ErrorModel, State
from dos_power_env.network import Group, Link, NetworkModel, best_send, by_link
from dos_power_env.network.jammers import Jammer

_MOST_LOOPS = 6
_FEW_LEVELS = 8  # An i.i.d. attack with at most this many levels keeps them all.
_MOST_OPTIONS = 4_000
# These limit the nodes along one axis.
_FEWEST_ERRORS = 24
_MOST_ERRORS = 160
_MOST_AGES = 256
_ITERATIONS = 600
# Solutions with these shares of the nodes are compared, and their disagreement is the error.
_COARSER_SHARES = (0.6, 0.8)
_AGE_SHARES = (0.04, 0.06, 0.1, 0.15, 0.22, 0.33, 0.5, 0.8, 1.0)
_SPARE_AGES = 3  # An axis of ages reaches at least this far beyond the wait for a loop's turn.

Loops = tuple[int, ...]


class _Option(NamedTuple):
    """Some links send fixed powers. One more sends its best, unless the attack is seen late."""

    fixed: dict[Link, float]
    free: Link | None


class _Case(NamedTuple):
    """One node of each jammer. Its arrays have a row for each joint mode."""

    chance: Array
    attacks: Array  # [columns, loops, joint modes]


class _Send(NamedTuple):
    """What one loop does."""

    power: Lanes
    q: Lanes


class _InLanes(NamedTuple):
    """The joint state in each lane. With the attack seen late, each C_D is [present modes, lanes]."""

    costs: dict[Loops, Array]  # C_D with the true losses
    on_the_axes: dict[Loops, Array]  # C_D with the losses of the nearest place on the axes
    mode: Array  # the joint mode that is seen
    seen: Array  # [columns, loops, lanes]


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
    options = list(itertools.islice(_options(model, groups), _MOST_OPTIONS + 1))
    attacks = accuracy.resolutions[0].attacks
    cases = _cases(model, attacks)
    per_node = cases * len(options) * (1 if model.sees_errors else math.prod(map(AgeAxis.streaks, groups)))
    # Listed channels have more options, but also a wider bracket to fall back on.
    work = accuracy.joint_work * (1 if model.columns == 1 else 4)
    nodes = int((work / per_node) ** (1 / model.loops)) if len(options) <= _MOST_OPTIONS else 0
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
    """Where power is free, a listed channel that is left idle gains nothing."""
    fewest = model.channels if model.columns > 1 and not model.lam.any() else 1
    if model.late and fewest == 1:
        yield _Option({}, None)
    for size in range(fewest, model.channels + 1):
        for links in model.assignments(size):
            fixed = sorted(links, key=lambda link: len(groups[link.loop].powers or range(10**6)))
            free = None if model.late else fixed.pop()
            if any(groups[link.loop].powers is None for link in fixed):
                raise InputError("on several channels, all loops but one need power_levels or lam = 0")
            for powers in itertools.product(*(groups[link.loop].powers or () for link in fixed)):
                yield _Option(dict(zip(fixed, powers, strict=True)), free)


def _jammers(model: NetworkModel, nodes: int) -> dict[Loops, Jammer]:
    """Every jammer once. Its key is the first loop that meets it, and its place among that loop's jammers."""
    return {
        (loop, place): jammer
        if jammer.weights.size <= _FEW_LEVELS
        else condensed(jammer, nodes, model.loop_models[loop].channel.radio.noise_power)
        for loop in range(model.loops)
        for place, jammer in enumerate(model.jammers.met_by(loop))
        if loop == 0 or not jammer.is_common
    }


def _cases(model: NetworkModel, nodes: int) -> int:
    """The joint modes of the jammers, times the combinations of their nodes."""
    return math.prod(jammer.weights.size for jammer in _jammers(model, nodes).values())


class JointOptimum(Reference[NetworkModel]):
    """One solution. A function of the state is an array [the jammers' states, loop 0's nodes, …]."""

    def __init__(self, relaxation: Relaxation, plan: Plan, share: float, accuracy: Accuracy) -> None:
        """Its axes have this `share` of the plan's nodes. With errors seen, so has a continuous attack."""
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
        self._jammers = _jammers(model, round(plan.attacks * (share if model.sees_errors else 1)))
        self._transition = reduce(np.kron, [jammer.transition for jammer in self._jammers.values()])
        self._first = reduce(np.kron, [jammer.stationary for jammer in self._jammers.values()])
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

    def _attack_cases(self) -> Iterator[_Case]:
        jammers = self._jammers
        modes = np.indices([len(jammer.stationary) for jammer in jammers.values()]).reshape(len(jammers), -1)
        for nodes in itertools.product(*(range(jammer.weights.shape[1]) for jammer in jammers.values())):
            chance = np.ones(modes.shape[1])
            attacks = np.empty((self.model.columns, self.model.loops, len(chance)))
            for ((loop, _), jammer), mode, node in zip(jammers.items(), modes, nodes, strict=True):
                chance *= jammer.weights[mode, node]
                loops = slice(None) if jammer.is_common else slice(loop, loop + 1)
                attacks[jammer.columns, loops] = jammer.levels[mode, node].T[:, None]
            yield _Case(chance, attacks)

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
        values = self.model.gamma * (values - self._gain(values))
        if not self.model.late:
            values = np.tensordot(self._transition, values, 1)
        return {
            loops: self._mean(
                values, [x.after_delivery if i in loops else x.after_loss for i, x in enumerate(self.axes)]
            )
            for loops in _sets(self.model)
        }

    def _step(self, values: Array) -> Array:
        losses = np.meshgrid([0], *(axis.loss for axis in self.axes), indexing="ij", sparse=True)[1:]
        costs = _outcome_costs(self._later(values), losses)
        by_mode = (..., *[None] * self.model.loops)
        if self.model.late:
            means = (self._mean_q_value(costs, option.fixed, by_mode) for option in self._options)
            result = reduce(np.minimum, (np.tensordot(self._transition, mean, 1) for mean in means))
        else:
            terms = (x.chance[by_mode] * self._least(costs, x.attacks[by_mode]) for x in self._cases)
            result = reduce(np.add, terms)
        # On a channel that loses nothing the schedule is a cycle, around which an average's V would turn.
        return (values + 3 * result) / 4 if self.model.average else np.asarray(result)

    def _radio(self, link: Link) -> ErrorModel:
        return next(x.model for x in self._groups[link.loop].radios if x.covers(np.array(link.column)))

    def _sends(self, powers: Mapping[Link, Lanes], attacks: Array) -> dict[int, _Send]:
        """By loop. A loop that is given several links has a power above zero on at most one in each lane."""
        sends: dict[int, _Send] = {}
        for link, power in powers.items():
            other = sends.get(link.loop, _Send(0.0, 1.0))
            q = self._radio(link).drop_probability(power, attacks[link])
            sends[link.loop] = _Send(other.power + power, other.q * q)
        return sends

    def _candidates(self, costs: dict[Loops, Array], attacks: Array) -> Iterator[tuple[Array, Array]]:
        """For each option, Q and the power of its free link."""
        for fixed, free in self._options:
            assert free is not None
            sends = self._sends(fixed, attacks)
            lost, delivered = (self._q_value(costs, sends, sure) for sure in ((), (free.loop,)))
            power, saving = best_send(self._radio(free), lost - delivered, attacks[free])
            yield lost - saving, power

    def _least(self, costs: dict[Loops, Array], attacks: Array) -> Array:
        return reduce(np.minimum, (value for value, _ in self._candidates(costs, attacks)))

    def _q_value(self, costs: dict[Loops, Array], sends: dict[int, _Send], sure: Loops = ()) -> Array:
        """Q if these loops send, and those in `sure` get a delivery for nothing."""
        if not sends:
            return costs[sure]
        total: Any = sum(self._groups[loop].model.lam * send.power for loop, send in sends.items())
        for loops, cost in costs.items():
            if {*sure} <= {*loops} <= {*sure, *sends}:
                total = (
                    total + math.prod(1 - x.q if loop in loops else x.q for loop, x in sends.items()) * cost
                )
        return total

    def _mean_q_value(self, costs: dict[Loops, Array], powers: Mapping[Link, Lanes], by_mode: Any) -> Array:
        """Q in each joint mode, as a mean over the nodes. The index `by_mode` adds the axes of the costs."""
        terms = (
            case.chance[by_mode] * self._q_value(costs, self._sends(powers, case.attacks[by_mode]))
            for case in self._cases
        )
        return reduce(np.add, terms)

    def _spline(self, later: Array) -> tuple[list[int], Any]:
        """Over the loops without a delivery, with the jammers' state last."""
        loops = [loop for loop in range(self.model.loops) if later.shape[loop + 1] > 1]
        fitters = [x.fitter if loop in loops else np.ones((1, 1)) for loop, x in enumerate(self.axes)]
        table = np.moveaxis(self._mean(later, fitters), 0, -1)
        table = table.reshape(*(len(fitters[loop]) for loop in loops), -1)
        knots = tuple(self.axes[loop].knots for loop in loops)
        return loops, NdBSpline(knots, table, self.axes[0].degree) if loops else table

    def _costs_in(self, state: State) -> _InLanes:
        places, nearest = zip(*(axis.locate(state, loop) for loop, axis in enumerate(self.axes)), strict=True)
        seen = by_link(self.model.seen(state))
        modes = [jammer.mode(seen[:, loop]) for (loop, _), jammer in self._jammers.items()]
        mode = np.ravel_multi_index(modes, [len(jammer.stationary) for jammer in self._jammers.values()])
        later = {}
        for delivered, (loops, spline) in self._splines.items():
            values = spline(np.column_stack([places[loop] for loop in loops])) if loops else spline[None]
            by_mode = np.broadcast_to(values, (state.lanes, len(self._first))).T
            later[delivered] = by_mode if self.model.late else by_mode[mode, np.arange(state.lanes)]
        losses = list(self.model.loss_in(state))
        return _InLanes(_outcome_costs(later, losses), _outcome_costs(later, nearest), mode, seen)

    def _options_in(self, lanes: _InLanes, costs: dict[Loops, Array]) -> tuple[Array, Sequence[Array]]:
        """Each option's Q, [options, lanes], and the power of its free link."""
        if self.model.late:
            return np.array([self._q_value_in(lanes, costs, option.fixed) for option in self._options]), ()
        values, powers = zip(*self._candidates(costs, lanes.seen), strict=True)
        return np.array(values), powers

    def _q_value_in(self, lanes: _InLanes, costs: dict[Loops, Array], powers: Mapping[Link, Lanes]) -> Array:
        if not self.model.late:
            return self._q_value(costs, self._sends(powers, lanes.seen))
        return np.sum(self._transition[lanes.mode].T * self._mean_q_value(costs, powers, (..., None)), axis=0)

    def best_power(self, state: State, step: int) -> Array:
        lanes = self._costs_in(state)
        values, free_powers = self._options_in(lanes, lanes.costs)
        best = values.argmin(axis=0)
        power = np.zeros(lanes.seen.shape)
        for number, (fixed, free) in enumerate(self._options):
            for link, sent in (fixed | ({free: free_powers[number]} if free else {})).items():
                power[link] += (best == number) * sent
        return power.reshape(state.attack.shape)

    def regret(self, state: State, power: Array, step: int) -> Array:
        """Beyond the end of an axis it includes the loss that the axis leaves out, so its sum stays right."""
        lanes = self._costs_in(state)
        powers = {Link(*link): by_link(power)[link] for link in np.ndindex(lanes.seen.shape[:2])}
        least = self._options_in(lanes, lanes.on_the_axes)[0].min(axis=0)
        return np.maximum(self._q_value_in(lanes, lanes.costs, powers) - least, 0)

    def value(self, state: State, step: int) -> Array:
        lanes = self._costs_in(state)
        return self._options_in(lanes, lanes.costs)[0].min(axis=0) + self._removed


def _outcome_costs(later: dict[Loops, Array], losses: Sequence[Array]) -> dict[Loops, Array]:
    return {
        loops: sum(loss for loop, loss in enumerate(losses) if loop not in loops) + values
        for loops, values in later.items()
    }


def solve_jointly(relaxation: Relaxation, plan: Plan, accuracy: Accuracy) -> JointOptimum:
    """The finest of several solutions. Its error covers their disagreement, and the tails that all omit."""
    model = relaxation.model
    refine = _on_finer_grids if model.sees_errors else _on_longer_axes_of_ages
    optimum, coarser_costs = refine(relaxation, plan, accuracy)
    value = optimum.cost.value
    disagreement = np.abs(np.array(coarser_costs) - value).max(initial=0)
    # This share of the cost lies in streaks of losses that run past the end of an axis.
    tails = sum(
        (lasting_growth(loop) * least_persistence(loop)) ** axis.losses_to_the_end
        for loop, axis in zip(model.loop_models, optimum.axes, strict=True)
    )
    error = optimum.cost.error + disagreement + tails * abs(value)
    optimum.solved_cost = make_cost(model, max(value, 0.0), error, "grid")
    return optimum


def _on_finer_grids(
    relaxation: Relaxation, plan: Plan, accuracy: Accuracy
) -> tuple[JointOptimum, list[float]]:
    """The solution by errors on the whole grid, and the costs on coarser ones."""
    coarser_costs = [JointOptimum(relaxation, plan, share, accuracy).cost.value for share in _COARSER_SHARES]
    return JointOptimum(relaxation, plan, 1.0, accuracy), coarser_costs


def _on_longer_axes_of_ages(
    relaxation: Relaxation, plan: Plan, accuracy: Accuracy
) -> tuple[JointOptimum, list[float]]:
    """The solution by ages once longer axes no longer raise its cost, and the costs of coarser solutions."""
    model = relaxation.model
    share, *larger_shares = (x for x in _AGE_SHARES if x * plan.nodes >= turn_length(model) + _SPARE_AGES)
    optimum = JointOptimum(relaxation, plan, share, accuracy)
    # A smaller relative change may be the iteration's own error.
    settled = 100 * accuracy.iteration_tolerance
    coarser_costs = []
    for share in larger_shares:
        coarser_costs = [optimum.cost.value]
        optimum = JointOptimum(relaxation, plan, share, accuracy)
        if abs(optimum.cost.value - coarser_costs[0]) < settled * optimum.cost.value:
            break
    attack_is_condensed = _cases(model, plan.attacks - 1) < _cases(model, plan.attacks)
    if attack_is_condensed:
        # The solutions above share their nodes for the attack, so two more show the error of those nodes.
        for fewer in (1, 2):
            coarser = JointOptimum(relaxation, plan._replace(attacks=plan.attacks - fewer), share, accuracy)
            coarser_costs.append(coarser.cost.value)
    return optimum, coarser_costs
