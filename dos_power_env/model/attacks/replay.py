"""Attacks that repeat a fixed record from a random offset, and models fitted to a record."""

from typing import Any

import numpy as np

from dos_power_env._lib import checks
from dos_power_env._lib.checks import Array, InputError, Lanes
from dos_power_env.model.attacks.base import Attack, Machine, require_few_modes
from dos_power_env.model.attacks.iid import Discrete
from dos_power_env.model.attacks.markov import Markov


class Replay(Attack):
    """An attack that repeats `powers` in a loop. Its state is the position in `powers`."""

    def _play(self, powers: Array) -> None:
        self.powers = checks.frozen(powers)
        self.mean = float(powers.mean())
        self.peak = float(powers.max())

    def replayed_powers(self) -> Array:
        return self.powers

    def start(self, u: Lanes) -> tuple[Lanes, Lanes]:
        position = np.asarray(u * len(self.powers)).astype(int)
        return self.powers[position], position

    def step(self, state: Lanes, power: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
        position = (state + 1) % len(self.powers)
        return self.powers[position], position


class Periodic(Replay):
    """Power `high` for the share `duty` of each `period` steps, and `low` for the rest."""

    kind = "periodic"

    def __init__(self, period: int, duty: float, high: float, low: float = 0.0) -> None:
        self.period = checks.integer("attack.period", period, 1, 1_000_000)
        self.duty = checks.number("attack.duty", duty, least=0, most=1)
        self.low = checks.number("attack.low", low, least=0)
        self.high = checks.number("attack.high", high, least=self.low)
        steps_on = round(self.duty * self.period)
        if abs(steps_on - self.duty * self.period) > 0.05:  # The slack lets 0.33 stand for a third.
            raise InputError(
                f"attack.duty × attack.period must be a whole number of steps, got {duty} × {period}. "
                f"The nearest duty is {steps_on / self.period:.4g}"
            )
        self._play(np.where(np.arange(self.period) < steps_on, self.high, self.low))

    def machine(self, most_modes: int) -> Machine:
        require_few_modes(self.period, most_modes, "each step of its period is one")
        phases = np.arange(self.period)
        return Machine(
            states=phases,
            attacks=self.powers,
            state_of=phases,
            start=np.full(self.period, 1 / self.period),
            edges=np.zeros(0),
            transitions=np.roll(np.eye(self.period), 1, axis=1)[None],  # Each phase leads to the next.
            known_to_sensor=False,
        )


def fit_iid(record: Array) -> Attack:
    """The i.i.d. attack that has each power as often as the record has."""
    levels, counts = np.unique(record, return_counts=True)
    return Discrete(levels, counts / counts.sum())


def fit_markov(record: Array, levels: Any, noise_power: float) -> Attack:
    """Count the transitions between bins of equal width in log(a + σ²), the scale on which the SINR moves.

    The record is read as a loop, so the chain's stationary law is exactly the bins' frequencies. Empty
    bins are left out, and each level is its bin's mean on that scale.
    """
    count = checks.integer("levels", levels, 1, checks.MAX_MARKOV_LEVELS)
    log_powers = np.log1p(record / checks.number("noise_power", noise_power, above=0))
    inner_edges = np.linspace(log_powers.min(), log_powers.max(), count + 1)[1:-1]
    used_bins, states = np.unique(inner_edges.searchsorted(log_powers), return_inverse=True)
    transitions = np.zeros((len(used_bins), len(used_bins)))
    np.add.at(transitions, (states, np.roll(states, -1)), 1)
    visits = transitions.sum(axis=1)
    bin_means = np.bincount(states, weights=log_powers) / visits
    return Markov(noise_power * np.expm1(bin_means), transitions / visits[:, None])
