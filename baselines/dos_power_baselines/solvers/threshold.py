"""The best rule that sends one power when the error's loss eᵀMe passes a threshold, and else stays silent.

The errors of a run of losses do not depend on the rule, so one sample of runs serves every rule. On it the
drops are summed out, and the runs are joined at their deliveries. The threshold is blurred a little, so that
the sampled cost is smooth. With one state the threshold is then made exact on the grid.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import ConvergenceError, effort
from dos_power_baselines.core.grid import grid_for
from dos_power_baselines.core.laws import condensed_law
from dos_power_baselines.core.stability import excited, growth_per_loss, persistence
from dos_power_baselines.evaluation.grid import Rule, iterate, resolutions
from dos_power_env.model import ErrorModel, gaussian

_DEPTHS = (24, 72, 216, 648)  # ages followed. More are taken while runs outlast them
_SAMPLED_LOSSES = 100_000
_BLUR = 0.08  # of the logarithm of the loss
_OUTLASTING = 2e-3


class Threshold(NamedTuple):
    power: float
    threshold: float


class _Runs:
    """Sampled runs from each kind of start: step 0 and any later step or, with a horizon, every step."""

    def __init__(self, model: ErrorModel, depth: int) -> None:
        self.model, self.chain, rng = model, condensed_law(model, 16), np.random.default_rng(6)
        self.starts = np.arange(model.horizon or 2)
        self.depth = depth = min(depth, model.horizon or depth)
        count = _SAMPLED_LOSSES / (depth * len(self.starts) * self.chain.modes * effort(model.states) ** 0.5)
        count = int(np.clip(count, 48, 2_000))
        error = gaussian(rng, model.noise_root, count * len(self.starts))
        error[:, :count] = gaussian(rng, model.start_root, count)
        self.losses = np.zeros((depth, len(self.starts), count))
        for age in range(depth):
            steps = self.starts + age if model.horizon else np.zeros_like(self.starts)
            for start in self.starts[steps < (model.horizon or 1)]:
                self.losses[age, start] = model.loss_cost(
                    error[:, start * count : (start + 1) * count], steps[start]
                )
            error = (model.A @ error + gaussian(rng, model.noise_root, error.shape[1])).clip(-1e100, 1e100)
        self.log_losses = np.log(self.losses + 1e-300)

    def drop_rates(self, power: float) -> Array:
        return np.sum(
            self.chain.weights * self.model.channel.drop_probability(power, self.chain.levels), axis=1
        )

    def evaluate(self, rule: Threshold) -> tuple[float, float]:
        """The rule's cost, and the share of the runs that outlast the sample."""
        model, modes, idle = self.model, self.chain.modes, self.model.channel.p_min
        quiet, loud = (self.drop_rates(power)[:, None, None] for power in (idle, rule.power))
        rate = growth_per_loss(model) * persistence(self.chain, loud.ravel())
        if model.horizon is None and rate >= 1:
            return math.inf, 0.0
        sends = expit((self.log_losses - math.log(rule.threshold)) / _BLUR)
        mix = model.gamma * self.chain.transition
        # Discounted probabilities, as [first mode, present mode, starts, runs].
        alive = np.eye(modes)[..., None, None] * np.ones(self.losses.shape[1:])
        (costs, lengths), ends = np.zeros((2, modes, len(self.starts))), []
        for age in range(self.depth):
            if model.horizon:
                alive[:, :, model.horizon - age :] = 0
            q = quiet + (loud - quiet) * sends[age]
            stage = model.lam * (idle + (rule.power - idle) * sends[age]) + q * self.losses[age]
            last, lost = age + 1 == self.depth, alive * q
            tail = 1 / (1 - rate) if last and model.horizon is None else 1.0  # the loss goes on growing
            costs += tail * (alive * stage).sum(axis=1).mean(axis=-1)
            lengths += alive.sum(axis=1).mean(axis=-1)
            ends.append(np.einsum("fms,mn->sfn", (alive if last else alive - lost).mean(axis=-1), mix))
            alive = lost * mix.item() if modes == 1 else np.einsum("fmsr,mn->fnsr", lost, mix)
        outlasting = 0.0 if self.depth == model.horizon else float(alive.sum(axis=1).mean(axis=-1).max())
        return self._joined(costs.T, lengths.T, np.array(ends)), outlasting

    def _joined(self, costs: Array, lengths: Array, ends: Array) -> float:
        """J from each start's cost [starts, modes] and its ends [ages, starts, first mode, next mode]."""
        model, law = self.model, self.chain.stationary
        if model.horizon:
            values = np.zeros((model.horizon + self.depth, len(law)))
            for start in reversed(self.starts):
                following = values[start + 1 : start + 1 + self.depth]
                values[start] = costs[start] + np.einsum("afn,an->f", ends[:, start], following)
            return float(law @ values[0])
        (first_cost, cost), (first_end, end) = costs, ends.sum(axis=0)
        if model.average:  # the cost of a run over its length, in the long-run law of the runs' first modes
            visits = np.linalg.solve((np.eye(len(law)) - end + 1).T, np.ones(len(law)))
            return float(visits @ cost / (visits @ lengths[1]))
        return float(law @ (first_cost + first_end @ np.linalg.solve(np.eye(len(law)) - end, cost)))


def best_threshold(model: ErrorModel, power: float | None) -> Threshold:
    """The best threshold, and the best power with it unless one is given."""
    for depth in _DEPTHS:
        runs = _Runs(model, depth)
        rule = _search(runs, power)
        _, outlasting = runs.evaluate(rule)
        if outlasting < _OUTLASTING:
            break
    one_state = len(excited(model).A) == 1 and model.horizon is None and runs.chain.modes == 1
    return _made_exact(model, rule, runs) if one_state else rule


def _search(runs: _Runs, power: float | None) -> Threshold:
    """A scan, and then a local search in the logarithms from the best rule of each power that is fixed."""
    model, radio = runs.model, runs.model.channel.radio
    fixed = [power] if power is not None else None if radio.levels is None else radio.levels[1:].tolist()
    typical = min(model.channel.typical_power(model.attack.mean), radio.p_max)
    powers = fixed or sorted({min(typical * factor, radio.p_max) for factor in (0.5, 1.5, 5)} | {radio.p_max})

    def log_cost(rule: Threshold) -> float:
        return math.log(min(max(runs.evaluate(rule)[0], 1e-300), 1e300))

    scans = [
        [Threshold(p, model.lam * (p or 1) * factor) for factor in (0.01, 0.1, 0.4, 2, 50)] for p in powers
    ]
    starts = sorted((min(scan, key=log_cost) for scan in scans), key=log_cost)[: 3 if fixed else 1]

    def refined(start: Threshold) -> Threshold:
        def rule_at(x: Array) -> Threshold:
            moved = start.power if fixed else min(start.power * math.exp(x[-1]), radio.p_max)
            return Threshold(moved, start.threshold * math.exp(np.clip(x[0], -50, 50)))

        size = 1 if fixed else 2
        simplex = np.vstack([np.zeros(size), -0.4 * np.eye(size)])
        options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 2e-5, "maxfev": 80}
        return rule_at(
            minimize(lambda x: log_cost(rule_at(x)), simplex[0], method="Nelder-Mead", options=options).x
        )

    return min(map(refined, starts), key=log_cost)


def _made_exact(model: ErrorModel, rule: Threshold, runs: _Runs) -> Threshold:
    """At the best threshold, sending just pays at the rule's own price of a lost packet."""
    idle, slope = model.channel.p_min, float(np.sum(model.loss_cost(excited(model).basis, 0)))
    quiet, loud = runs.drop_rates(idle).item(), runs.drop_rates(rule.power).item()
    if slope <= 0 or loud >= quiet:
        return rule

    (nodes, _), *_ = resolutions()
    grid = grid_for(model, nodes)
    places = excited(model).coordinates @ grid.errors

    def gain_of_sending(log_threshold: float) -> float:
        edge = math.sqrt(math.exp(log_threshold) / slope)
        # Each node sends in the share of its cell that lies beyond the edge.
        sends = np.clip((np.abs(places) - edge) / np.abs(np.gradient(places[0])) + 0.5, 0, 1)
        response = idle + (rule.power - idle) * sends, quiet + (loud - quiet) * sends
        result, error = (
            iterate(model, grid, Rule(runs.chain, lambda *_: response)),
            edge * excited(model).basis,
        )
        price = math.exp(log_threshold) + result.grid.evaluate(result.futures[0], model.A @ error).item()
        return (quiet - loud) * price - model.lam * (rule.power - idle)

    centre = math.log(rule.threshold)
    try:
        return rule._replace(
            threshold=math.exp(brentq(gain_of_sending, centre - 0.5, centre + 0.5, xtol=1e-6))
        )
    except (ValueError, ConvergenceError):  # the best rule always sends, or never does
        return rule
