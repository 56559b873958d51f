"""The best power for a given price c of a lost packet.

    min over 0 ≤ p ≤ p_max of   λ p + c q(p, a)

With ν = (a + σ²)/α, the minimiser is p = min(p_max, ν W₀(c² / (2π λ² ν²))) for c > 0, and 0 otherwise.
Its mean value over the attack, F(c), is concave in c, and F′(c) is the mean drop probability.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal
from scipy.special import logsumexp, wrightomega

from dos_power_env import InputError, Scenario
from dos_power_env._attacks import Chain
from dos_power_env._checks import Array
from dos_power_env._model import Lanes, drop_probability

_FEW_LEVELS = 64
_SPAN = (-20.0, 60.0)  # of log(c / λν) in the tables; F(c)/c is constant beyond either end
_KNOTS, _ENTRIES = 2_001, 40_001  # prices solved exactly, and entries filled in between them by a spline


def best_power(s: Scenario, price: Lanes, attack: Lanes) -> Array:
    nu = (np.asarray(attack, dtype=float) + s.noise_power) / s.alpha
    with np.errstate(divide="ignore"):
        # W₀(eˣ) = ω(x), which cannot overflow.
        x = 2 * np.log(np.maximum(price, 0) / (s.lam * nu)) - np.log(2 * np.pi)
    return np.minimum(nu * wrightomega(x), s.p_max)


def law_of(s: Scenario, panels: int = 64) -> Chain:
    chain = s.attack.chain(panels)
    if chain is None:
        raise InputError(
            f"a {s.attack.kind} attack is neither i.i.d. nor Markov, so no optimum is known for it. "
            "Plan on approximate(scenario), and score the policy on the scenario itself"
        )
    return chain


def condensed_law(s: Scenario, nodes: int) -> Chain:
    """The attack's law with at most this many nodes: Gauss's rule in log(a + σ²), by Lanczos's recurrence."""
    chain = law_of(s)
    if chain.levels.shape[1] <= nodes or len(chain.stationary) > 1:
        return chain
    x, weights = np.log1p(chain.levels[0] / s.noise_power), chain.weights[0]
    basis, diagonal, beside = [np.sqrt(weights)], [], []
    while True:
        diagonal.append(basis[-1] @ (x * basis[-1]))
        residual, known = x * basis[-1], np.array(basis)
        for _ in range(2):
            residual = residual - known.T @ (known @ residual)
        norm = np.linalg.norm(residual)
        if len(basis) == nodes or norm <= 1e-9 * x.max():
            break
        beside.append(norm)
        basis.append(residual / norm)
    points, vectors = eigh_tridiagonal(diagonal, beside) if beside else (np.array(diagonal), np.ones((1, 1)))
    levels = s.noise_power * np.expm1(points.clip(x.min(), x.max()))
    return chain._replace(levels=levels[None], weights=vectors[:1] ** 2)


def has_few_levels(s: Scenario) -> bool:
    return law_of(s).levels.shape[1] <= _FEW_LEVELS


def law_for_policies(s: Scenario, nodes: int) -> Chain:
    """A policy may test for a level exactly, so it is asked at the true levels where those are few."""
    return law_of(s) if has_few_levels(s) else condensed_law(s, nodes)


class PriceTable:
    """F(c) and F′(c) in each mode of the attack, for prices shaped [modes, lanes].

    Where the attack is unseen, one power must serve every attack: F(c) = min_p [λp + c E q(p, a)].
    """

    def __init__(self, s: Scenario, nodes: int = 24) -> None:
        self.scenario, self.chain = s, condensed_law(s, nodes)
        self.modes = len(self.chain.stationary)
        if self.modes > 1 and not s.observe_attack:
            raise InputError(
                "no optimum is known for a Markov attack that the scheduler cannot see. "
                "Plan on approximate(scenario), and score the policy on the scenario itself"
            )
        levels, weights = self.chain.levels[..., None], self.chain.weights[..., None]
        # The price at which sending starts to pay:
        self.unit = s.lam * (levels.min() + s.noise_power) / s.alpha
        knots = np.linspace(*_SPAN, _KNOTS)
        price = self.unit * np.exp(knots)
        if not s.observe_attack:
            self._blind = self._blind_powers()
        power = self.power(price, levels)
        q = np.sum(weights * drop_probability(s, power, levels), axis=1)
        share = q + s.lam * np.sum(weights * power, axis=1) / price
        entries = np.linspace(*_SPAN, _ENTRIES)
        self._share = np.exp(CubicSpline(knots, np.log(share), axis=1)(entries))
        self._drops = CubicSpline(knots, q, axis=1)(entries).clip(0, 1)

    def _blind_powers(self) -> tuple[Array, Array]:
        """The condition λ + c E ∂q/∂p = 0 gives log c for each log p directly."""
        s = self.scenario
        nu = (self.chain.levels.T + s.noise_power) / s.alpha
        power = np.geomspace(min(nu.min(), s.p_max) * 1e-20, s.p_max, 20_000)
        slope = logsumexp(
            -power / (2 * nu) - np.log(2 * np.pi * power * nu) / 2, b=self.chain.weights.T, axis=0
        )
        return np.log(s.lam) - slope, np.log(power)

    def power(self, price: Array, attack: Array) -> Array:
        if self.scenario.observe_attack:
            return best_power(self.scenario, price, attack)
        with np.errstate(divide="ignore"):
            return np.exp(np.interp(np.log(np.maximum(price, 0)), *self._blind, left=-np.inf))

    def value(self, price: Array) -> Array:
        return price * self._look_up(self._share, price)

    def drop_rate(self, price: Array) -> Array:
        return self._look_up(self._drops, price)

    def _look_up(self, table: Array, price: Array) -> Array:
        position = np.log(np.maximum(price / self.unit, 1e-100))
        position -= _SPAN[0]
        position *= (_ENTRIES - 1) / (_SPAN[1] - _SPAN[0])
        np.clip(position, 0, _ENTRIES - 1.001, out=position)
        index = position.astype(int)
        position -= index
        if self.modes > 1:
            index += _ENTRIES * np.arange(self.modes)[:, None]
        below = table.take(index)
        return below + position * (table.take(index + 1) - below)
