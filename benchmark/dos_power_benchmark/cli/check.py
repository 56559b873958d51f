"""What `dos-power check` says about a scenario."""

import math

import numpy as np
from scipy.optimize import brentq

from dos_power_baselines import ConstantPower, approximate
from dos_power_baselines.core.grid import fits_grid
from dos_power_baselines.core.laws import has_known_optimum, law_of
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import enough_power, excited, persistence_at
from dos_power_baselines.evaluation.closed_form import closed_form_sums
from dos_power_benchmark._lib import linalg
from dos_power_benchmark.reports.tables import describe
from dos_power_env import Scenario
from dos_power_env.model.riccati import show_mode, unreachable_mode

_SHOWN_MODES = 8
_TRADE_OFF = (0.05, 0.9)  # shares of the way from the least drop rate to the largest that is bearable


def findings(s: Scenario) -> dict[str, str]:
    optimum = "on a grid" if fits_grid(s.error_model) else "bracketed by a fitted policy and a lower bound"
    return {
        "scenario": describe(s.to_dict()),
        "attack": f"{s.attack!r}, with mean {s.attack.mean:.4g} and peak {s.attack.peak:.4g}",
        "unstable modes": _unstable_modes(s),
        "stabilisable": _stabilisability(s),
        "p_max": _power(s),
        "interesting λ": _interesting_prices(s),
        "optimum": optimum if has_known_optimum(s.error_model) else "not known for this attack",
    }


def _unstable_modes(s: Scenario) -> str:
    modes = sorted((z for z in np.linalg.eigvals(s.A) if abs(z) >= 1 - 1e-9 and z.imag >= 0), key=abs)[::-1]
    more = f" and {len(modes) - _SHOWN_MODES} more" * (len(modes) > _SHOWN_MODES)
    listed = ", ".join(map(show_mode, modes[:_SHOWN_MODES])) or "none"
    return f"{listed}{more}; ρ(A) = {linalg.spectral_radius(s.A):.4g}"


def _stabilisability(s: Scenario) -> str:
    if (mode := unreachable_mode(s.A, s.B)) is not None:
        excuse = "the horizon" if s.horizon else "the discount"
        return f"no: no input moves the mode at {show_mode(mode)}. Only {excuse} keeps the cost finite"
    return (
        "yes" if s.horizon else f"yes; ρ(A − BL) = {linalg.spectral_radius(s.A - s.B @ s.plant.gain(0)):.4g}"
    )


def _power_for_persistence(s: Scenario, q: float) -> float:
    """The constant power at which a run of losses goes on with probability q a step."""
    if q >= 1:
        return 0.0
    return math.exp(brentq(lambda x: (persistence_at(s.error_model, math.exp(x)) or 0.0) - q, -300, 300))


def _power(s: Scenario) -> str:
    if persistence_at(s.error_model, s.p_max) is None:
        worst = s.replace(attack={"kind": "constant", "value": s.attack.peak})
        return f"what is needed depends on the policy. Were the attack always at its peak, {_power(worst)}"
    growth = max(excited(s.error_model).radius ** 2, 1e-300)
    finite, stable = (_power_for_persistence(s, 1 / factor) for factor in (s.gamma * growth, growth))
    if stable == 0:
        return f"{s.p_max:g} is enough: the error does not grow exponentially even in silence"
    stability = f"a mean-square stable error needs more than {stable:.4g}"
    if s.horizon:
        return f"{s.p_max:g} is enough, since a horizon keeps every cost finite; {stability}"
    verdict = "enough" if s.p_max > stable else "barely enough" if s.p_max > finite else "not enough"
    return f"{s.p_max:g} is {verdict}: a finite cost needs more than {finite:.4g}, and {stability}"


def _interesting_prices(s: Scenario) -> str:
    """A constant power is the best one at the λ that equals the error cost saved by a little more of it."""
    plan = s if s.attack.chain() else approximate(s)
    if not enough_power(plan.error_model):
        return "none at this p_max" + ", on an i.i.d. model of the attack" * (plan is not s)
    least = persistence_at(plan.error_model, s.p_max) or 0.0
    most = 1 / max(1.0, s.gamma * excited(s.error_model).radius ** 2)
    most = most if most > least else 1.0
    prices = []
    for share in _TRADE_OFF:
        power = _power_for_persistence(plan, least + share * (most - least))
        low, high = (
            closed_form_sums(
                Scheduler(plan.error_model, ConstantPower(plan, min(power * nudge, s.p_max))),
                law_of(plan.error_model),
            )
            for nudge in (0.999, 1.001)
        )
        prices.append(s.lam - (high.cost - low.cost) / (high.power - low.power))
    if not 1e-11 * s.lam < max(prices) < math.inf:
        return "none: the error costs nothing, or too much for any power to matter"
    first, last = sorted(prices)
    place = "below" if s.lam < first else "above" if s.lam > last else "inside"
    return (
        f"{first:.2g} to {last:.2g}, and λ = {s.lam:g} is {place}. Below, the best constant power drops "
        "almost as few packets as p_max; above, almost as many as the plant can bear"
    )
