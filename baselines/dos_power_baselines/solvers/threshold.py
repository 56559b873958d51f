"""The best rule that sends one power when the error's loss eᵀMe passes a threshold, and else stays silent.

One sample of streaks of losses serves every rule. The threshold is blurred a little, so that the sampled cost
is smooth. With one state the threshold is then made exact on the grid.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit

from dos_power_baselines._lib import Array
from dos_power_baselines.core.accuracy import Accuracy, effort
from dos_power_baselines.core.cost import ConvergenceError
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.core.stability import excited, lasting_growth, persistence
from dos_power_baselines.dp.bellman import Bellman, Choice, Given, Points, Prices
from dos_power_baselines.dp.refine import on_grid
from dos_power_baselines.dp.streaks import Streaks, streak_errors
from dos_power_env.model import ErrorModel, gaussian

# These numbers of ages are followed in turn, until a streak outlasts them with a chance below _OUTLASTING.
_DEPTHS = (24, 72, 216, 648, 1_944)
_OUTLASTING = 2e-3
# A longer horizon is planned for as if it had this length.
_LONGEST_HORIZON = 200
# The threshold is blurred over this width in the logarithm of the loss.
_BLUR = 0.08


class Threshold(NamedTuple):
    power: float
    threshold: float


class _Blurred(Bellman):
    """A threshold rule whose chance of sending rises smoothly with the loss."""

    def __init__(self, model: ErrorModel, rule: Threshold) -> None:
        super().__init__(model, attack_law(model, 16))
        self.rule = rule
        self.idle = model.channel.p_min
        # These are the drop probabilities in each state of the attack, when idle and when sending.
        self.q_idle, self.q_sending = (
            self.side.mean(model.channel.drop_probability(power, self.side.attacks))[:, None]
            for power in (self.idle, rule.power)
        )

    def sending(self, share: Array) -> Choice:
        """The choice of a rule that sends with the probability `share`."""
        power = self.idle + (self.rule.power - self.idle) * share
        q = self.q_idle + (self.q_sending - self.q_idle) * share
        return Choice(power[None], q[None])

    def at_loss(self, loss: Array) -> Choice:
        return self.sending(expit(np.log(loss / self.rule.threshold + 1e-300) / _BLUR))

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        return self.at_loss(points.loss(stage))


def best_threshold(model: ErrorModel, power: float | None, accuracy: Accuracy) -> Threshold:
    """The best threshold, and the best power with it unless one is given."""
    if model.criterion.stages > _LONGEST_HORIZON:
        model = replace(model, horizon=_LONGEST_HORIZON, loss=model.loss[-_LONGEST_HORIZON:])
    for depth in _DEPTHS:
        streaks = _sampled_streaks(model, model.criterion.steps_within(depth), accuracy)
        rule = _search(streaks, power, accuracy)
        blurred = _Blurred(model, rule)
        later = streaks.losses[0, :, 0]  # [ages, streaks], for the streaks that begin at a delivery
        q = blurred.side.stationary @ blurred.at_loss(later.ravel()).lost[0]
        outlasting = np.prod(model.gamma * q.reshape(later.shape), axis=0).mean()
        if outlasting < _OUTLASTING or len(later) == model.criterion.steps_within(depth + 1):
            break
    one_state = len(excited(model).A) == blurred.side.size == model.criterion.stages == 1
    return _made_exact(blurred, accuracy) if one_state else rule


def _sampled_streaks(model: ErrorModel, ages: int, accuracy: Accuracy) -> Streaks:
    # The accuracy's budget of errors is divided by the rough work that one streak of each kind takes.
    size = 2 * ages * model.criterion.stages**0.5 * attack_law(model).size * effort(model.states) ** 0.5
    count = int(np.clip(accuracy.threshold_errors / size, 48, 2_000))
    rng = np.random.default_rng(6)
    first = np.hstack([gaussian(rng, root, count) for root in (model.noise_root, model.start_root)])
    errors = np.hstack(list(islice(streak_errors(model, first, rng), ages)))
    losses = [model.loss_cost(errors, stage) for stage in range(model.criterion.stages)]
    return Streaks(model, np.reshape(losses, (-1, ages, 2, count)))


def _search(streaks: Streaks, power: float | None, accuracy: Accuracy) -> Threshold:
    """Scan a few rules, and refine the best by a local search in the logarithms of threshold and power.

    If the power is given or comes in levels, the local search moves the threshold alone.
    """
    model = streaks.model
    radio = model.channel.radio
    power_is_fixed = power is not None or radio.levels is not None
    if power is not None:
        powers = [power]
    elif radio.levels is not None:
        powers = radio.levels[1:].tolist()
    else:
        typical = min(model.channel.typical_power(model.attack.mean), radio.p_max)
        powers = sorted({min(typical * factor, radio.p_max) for factor in (0.5, 1.5, 5)} | {radio.p_max})
    last_losses = streaks.losses[:, -1].copy()

    @cache
    def log_cost(rule: Threshold) -> float:
        blurred = _Blurred(model, rule)
        rate = lasting_growth(model) * persistence(blurred.side, blurred.q_sending[:, 0])
        if rate >= 1:
            return math.log(1e300)
        streaks.losses[:, -1] = last_losses / (1 - rate)  # The last age stands for all that follow.
        return math.log(min(max(streaks.totals_of(blurred, accuracy)[0], 1e-300), 1e300))

    # The scanned thresholds are multiples of the cost λ p of sending.
    scans = [
        [Threshold(p, model.lam * (p or 1) * factor) for factor in (0.01, 0.1, 0.4, 2, 50)] for p in powers
    ]
    # A search that cannot move the power starts from the three best powers. Otherwise one start is enough.
    starts = sorted((min(scan, key=log_cost) for scan in scans), key=log_cost)[: 3 if power_is_fixed else 1]

    def refined(start: Threshold) -> Threshold:
        def rule_at(x: Array) -> Threshold:
            moved = start.power if power_is_fixed else min(start.power * math.exp(x[-1]), radio.p_max)
            return Threshold(moved, start.threshold * math.exp(np.clip(x[0], -50, 50)))

        size = 1 if power_is_fixed else 2
        tolerance = accuracy.sampling.tolerance
        simplex = np.vstack([np.zeros(size), -0.4 * np.eye(size)])
        options = {"initial_simplex": simplex, "xatol": 8 * tolerance, "fatol": tolerance / 30, "maxfev": 80}
        found = minimize(lambda x: log_cost(rule_at(x)), simplex[0], method="Nelder-Mead", options=options)
        return rule_at(found.x)

    return min(map(refined, starts), key=log_cost)


def _made_exact(blurred: _Blurred, accuracy: Accuracy) -> Threshold:
    """Find the threshold at which sending just pays, at the rule's own price of a lost packet."""
    model = blurred.model
    rule = blurred.rule
    space = excited(model)
    near = None
    # The loss at the coordinate y is `slope` · y², and sending lowers the drop probability by `saved`.
    slope = float(np.sum(model.loss_cost(space.basis, 0)))
    saved = (blurred.q_idle - blurred.q_sending).item()
    if slope <= 0 or saved <= 0:
        return rule

    def gain_of_sending(log_threshold: float) -> float:
        nonlocal near
        edge = math.sqrt(math.exp(log_threshold) / slope)

        def respond(points: Points, step: int) -> Choice:
            """Each node sends in the share of its cell that lies beyond the edge."""
            (places,) = space.coordinates @ points.errors
            return blurred.sending(np.clip((np.abs(places) - edge) / np.abs(np.gradient(places)) + 0.5, 0, 1))

        given = Given(model, blurred.side, respond)
        near = on_grid(given, accuracy.refinements[-1].errors, accuracy, near=near)
        price = near.prices(edge * space.basis, 0).price.item()
        return saved * price - model.lam * (rule.power - blurred.idle)

    centre = math.log(rule.threshold)
    try:
        root = brentq(gain_of_sending, centre - 0.5, centre + 0.5, xtol=1e-6)
    except (ValueError, ConvergenceError):  # The best rule always sends, or never does.
        return rule
    return rule._replace(threshold=math.exp(root))
