"""The side process: all that a scheduler knows beside the error.

The process has finitely many states, each described by one or more numbers. A state gives the attack's law.
The powers fall into ranges. The state, the range and the packet's fate give the law of the next state. An
i.i.d. attack has one state. A Markov attack's state is its level, and a reactive jammer's state is its stored
energy and its present power.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh_tridiagonal

from dos_power_baselines._lib import Array, InputError
from dos_power_env.model import ErrorModel, Machine, State
from dos_power_env.model.criterion import Criterion, long_run

# A policy is asked at every true level of an attack that has at most this many.
_FEW_LEVELS = 64
# A jammer is solved for up to this many states, and up to this product of its states and the horizon.
_MOST_STATES = 256
_MOST_STATE_STEPS = 10_000
# A power stays clear of a range's edge by this share, so that a float32 action falls on the same side.
_MARGIN = 1e-5


@dataclass(frozen=True, eq=False)
class SideProcess:
    """What the scheduler knows beside the error, and how that moves on. Power still costs λp.

    To write one, start from `attack_law(scenario.error_model)`. Its one row of `attacks` and `weights`
    integrates over an i.i.d. attack: repeat it for each state. For a few fixed powers, give each the range
    [p, p]. `solve_optimum(model, side, STANDARD).cost` is then the optimum, with its error and its check.
    Without `read`, the model's episodes cannot play that rule.
    """

    states: Array  # [states, numbers]
    start: Array  # [states], the law of the first state
    attacks: Array  # [states, nodes]: with `weights`, a quadrature rule for the attack in each state
    weights: Array
    ranges: Array  # [ranges, 2], the lowest and the highest power of each, ascending
    after_loss: Array  # [ranges, states, next states]. A row of zeros bars that range in that state
    after_delivery: Array
    # `read` gives the numbers that describe the state in each lane of the model, [numbers, lanes]. It is None
    # if the model does not carry the state. Episodes then draw the state from the two tables above.
    read: Callable[[State], Array] | None = None
    # If the sensor cannot know the state, the optimum over this process is only a lower bound.
    known_to_sensor: bool = True

    @property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def autonomous(self) -> bool:
        """Whether the next state ignores the power and the delivery. Then it obeys `transition`."""
        return len(self.ranges) == 1 and np.array_equal(self.after_loss, self.after_delivery)

    @cached_property
    def transition(self) -> Array:
        """The law of the next state, [states, next states]. It is the identity unless `autonomous`."""
        return self.after_loss[0] if self.autonomous else np.eye(self.size)

    @cached_property
    def stationary(self) -> Array:
        """The share of the time spent in each state."""
        return self.start @ long_run(self.transition)

    @cached_property
    def reachable(self) -> Array:
        """Which states an autonomous process can be in at some step."""
        met = self.start > 0
        for _ in range(self.size):
            met = met | (met @ self.transition > 0)
        return met

    @cached_property
    def after_loss_sparse(self) -> tuple[Array, Array]:
        """The states that can follow a loss, and their probabilities: each [ranges, successors, states]."""
        following = np.argsort(-self.after_loss)[..., : (self.after_loss > 0).sum(axis=2).max()]
        chances = np.take_along_axis(self.after_loss, following, 2)
        return following.swapaxes(1, 2), chances.swapaxes(1, 2)

    def mean(self, values: Array) -> Array:
        """The mean over the attack, from [states, nodes, ...] to [states, ...]."""
        return np.einsum("sn,sn...->s...", self.weights, values)

    def range_of(self, power: Array) -> Array:
        """The index of each power's range. The margin below an edge counts to the range beneath it."""
        return (self.ranges[:-1, 1] * (1 + 1.0001 * _MARGIN)).searchsorted(power)

    def locate(self, state: State) -> Array:
        """The index of the nearest state in each lane. Earlier numbers count before later ones."""
        if self.size == 1:
            return np.zeros(len(state.attack), int)
        if self.read is None:
            raise InputError(
                "the model's episodes do not carry this side process, so they cannot play its rule"
            )
        edges, nearest = self._cells
        return nearest[tuple(edge.searchsorted(x) for edge, x in zip(edges, self.read(state), strict=True))]

    @cached_property
    def _cells(self) -> tuple[list[Array], Array]:
        """The edges between each number's values, and the state for each combination of those values."""
        values, ranks = zip(*(np.unique(x, return_inverse=True) for x in self.states.T), strict=True)
        combinations = np.indices([len(x) for x in values])
        # Distances in rank are the digits of one integer, so that an earlier number outweighs all later ones.
        distance = np.zeros(1, int)
        for own, rank in zip(combinations, ranks, strict=True):
            distance = distance * self.size + np.abs(own[..., None] - rank)
        return [(x[:-1] + x[1:]) / 2 for x in values], distance.argmin(axis=-1)

    def condensed(self, nodes: int, noise_power: float) -> "SideProcess":
        """The process with at most this many nodes for the attack, by Gauss's rule in log(a + σ²).

        A process whose states have different laws is returned as it is.
        """
        shared = not (np.ptp(self.attacks, axis=0).any() or np.ptp(self.weights, axis=0).any())
        if self.attacks.shape[1] <= nodes or not shared:
            return self
        points, weights = gauss_rule(np.log1p(self.attacks[0] / noise_power), self.weights[0], nodes)
        attacks, weights = (np.tile(x, (self.size, 1)) for x in (noise_power * np.expm1(points), weights))
        return replace(self, attacks=attacks, weights=weights)


def autonomous_side(
    model: ErrorModel,
    attacks: Array,
    weights: Array,
    start: ArrayLike = (1.0,),
    transition: ArrayLike = ((1.0,),),
) -> SideProcess:
    """An i.i.d. attack or, with a `start` and a `transition`, a Markov one whose level tells its state."""
    radio = model.channel.radio
    moves = np.asarray(transition)[None]
    return SideProcess(
        states=np.log(attacks[:, :1] + radio.noise_power),
        start=np.asarray(start),
        attacks=attacks,
        weights=weights,
        ranges=np.array([[model.channel.p_min, radio.p_max]]),
        after_loss=moves,
        after_delivery=moves,
        read=partial(_attack_level, radio.noise_power),
        known_to_sensor=len(attacks) == 1 or model.observe_attack,
    )


@lru_cache(maxsize=16)
def attack_law(model: ErrorModel, nodes: int | None = None, panels: int = 64) -> SideProcess:
    """The side process of an i.i.d. or Markov attack, whether or not the scheduler sees it.

    A continuous law is integrated over this many `panels`. With `nodes`, the usual rule is condensed to that
    many. Any other kind of attack raises `InputError`.
    """
    if nodes is not None:
        return attack_law(model).condensed(nodes, model.channel.radio.noise_power)
    chain = model.chain or model.attack.chain(panels)
    if chain is None:
        raise InputError(
            f"a {model.attack.kind} attack is neither i.i.d. nor Markov, so no optimum is known for it "
            "by this method. Try InformedValueIteration, or plan on approximate(scenario) and score the "
            "policy on the scenario itself"
        )
    return autonomous_side(model, chain.levels, chain.weights, chain.first_law, chain.transition)


@lru_cache(maxsize=8)
def occupancy(law: SideProcess, criterion: Criterion) -> Array:
    """J of a stage cost that is 1 in one state of an autonomous process, for each state."""
    unit = np.eye(law.size)
    # No step follows the last stage.
    counts = np.array([0 * unit if criterion.is_last(stage) else unit for stage in range(criterion.stages)])
    sums, long_run_shares = criterion.later_costs(law.transition, counts)
    return law.start @ (criterion.start_weight * (unit + sums[0]) + long_run_shares)


@lru_cache(maxsize=16)
def has_law(model: ErrorModel) -> bool:
    """Whether the attack is i.i.d. or Markov."""
    return model.attack.chain() is not None


def has_few_levels(model: ErrorModel) -> bool:
    return attack_law(model).attacks.shape[1] <= _FEW_LEVELS


def law_for_policies(model: ErrorModel, nodes: int) -> SideProcess:
    """The law at whose nodes a policy is asked. Few levels stay exact, since a policy may test for one."""
    return attack_law(model, None if has_few_levels(model) else nodes)


def sees_the_law(model: ErrorModel) -> bool:
    """Whether the attack is i.i.d., or Markov and seen."""
    return has_law(model) and attack_law(model).known_to_sensor


def attack_ignores_policy(model: ErrorModel) -> bool:
    """Whether the attack is i.i.d., Markov or replayed."""
    return has_law(model) or model.attack.replayed_powers() is not None


@lru_cache(maxsize=8)
def jammer_states(model: ErrorModel) -> SideProcess:
    """The side process of a scheduler that is told the jammer's state.

    Raises `InputError` unless the jammer has a small, finite set of states.
    """
    machine = model.attack.machine(_MOST_STATES)
    if machine is None:
        raise InputError(f"a {model.attack.kind} attack has no law, and no small set of states, to solve for")
    if len(machine.attacks) * model.criterion.stages > _MOST_STATE_STEPS:
        raise InputError(
            f"the jammer's {len(machine.attacks)} states times the horizon exceed {_MOST_STATE_STEPS:,}"
        )
    ranges = _power_ranges(model, machine)
    moves = machine.transitions[list(ranges)][:, machine.state_of]
    attacks = machine.attacks[:, None]
    return SideProcess(
        states=np.column_stack([machine.states[machine.state_of], machine.attacks]),
        start=machine.start @ moves[0] if model.late else machine.start,
        attacks=attacks,
        weights=np.ones_like(attacks),
        ranges=np.array(list(ranges.values())),
        after_loss=moves,
        after_delivery=moves,
        read=_memory_and_attack,
        known_to_sensor=machine.known_to_sensor or sees_the_law(model),
    )


def _attack_level(noise_power: float, state: State) -> Array:
    return np.log(state.attack[None] + noise_power)  # The channel responds to log(a + σ²).


def _memory_and_attack(state: State) -> Array:
    return np.array([state.attack_state, state.attack])


def _power_ranges(model: ErrorModel, machine: Machine) -> dict[int, tuple[float, float]]:
    """The lowest and the highest power of each range that the jammer tells apart, by the range's number.

    A range that holds none of the radio's powers is left out.
    """
    radio = model.channel.radio
    edges = [-math.inf, *machine.edges, math.inf]
    ranges = {}
    for number, (below, above) in enumerate(pairwise(edges)):
        if radio.levels is None:
            low = below * (1 + _MARGIN) + 1e-9 * radio.p_max
            powers = [max(low, 0.0), radio.p_max if radio.p_max < above else above * (1 - _MARGIN)]
        else:
            powers = radio.levels[(below < radio.levels) & (radio.levels <= above)].tolist()
        if powers and powers[0] <= powers[-1]:
            ranges[number] = powers[0], powers[-1]
    return ranges


def gauss_rule(x: Array, weights: Array, nodes: int) -> tuple[Array, Array]:
    """Gauss's rule for a discrete law, from the spectrum of its Lanczos matrix (Golub and Welsch)."""
    basis = [np.sqrt(weights)]
    diagonal = []
    off_diagonal = []
    while True:
        residual = x * basis[-1]
        diagonal.append(basis[-1] @ residual)
        known = np.array(basis)
        for _ in range(2):  # A single pass of Gram–Schmidt loses orthogonality.
            residual = residual - known.T @ (known @ residual)
        norm = np.linalg.norm(residual)
        if len(basis) == nodes or norm <= 1e-9 * x.max():
            break
        off_diagonal.append(norm)
        basis.append(residual / norm)
    if not off_diagonal:
        return np.clip(diagonal, x.min(), x.max()), np.ones(1)
    points, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    return points.clip(x.min(), x.max()), vectors[0] ** 2
