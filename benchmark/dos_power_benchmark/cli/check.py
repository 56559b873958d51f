"""What `dos-power check` says about a scenario."""

import dataclasses
import math
import warnings

import numpy as np
from scipy.optimize import brentq

from dos_power_baselines import ConstantPower, MaxPower, approximate, expected_cost
from dos_power_baselines.api import (
    Rule,
    attack_law,
    closed_form_sums,
    enough_power,
    excited,
    growth_per_loss,
    methods_for,
    persistence_at,
    worst_burst,
)
from dos_power_benchmark._lib import linalg
from dos_power_benchmark.reports.layout import with_error
from dos_power_benchmark.reports.tables import describe
from dos_power_env import ModelWarning, Scenario
from dos_power_env.model import ErrorModel
from dos_power_env.model.riccati import show_mode, unreachable_mode
from dos_power_env.network import sources_of

_SHOWN_MODES = 8
_BAD_BURST = 1_000  # the growth of the squared error through it
_TRADE_OFF = (0.05, 0.9)  # shares of the way from the least drop rate to the largest that is bearable


def findings(scenario: Scenario) -> dict[str, str]:
    model = scenario.error_model
    attack = scenario.attack
    found = {
        "scenario": describe(scenario.to_dict()),
        "read": "\n".join(sources_of(scenario, every_plant=True)),
        "attack": f"{attack!r}, with mean {attack.mean:.4g} and peak {attack.peak:.4g}",
        "unstable modes": unstable_modes(model),
    }
    if scenario.plant.controlled:
        found["stabilisable"] = _stabilisability(scenario)
    if (sensor := scenario.plant.sensor) is not None:
        floor = np.sum(scenario.Q * sensor.filtered)
        found["filter"] = f"settles with an error that costs {floor:.4g} at every step, whatever is sent"
    found["p_max"] = power_needed(scenario)
    if burst := _burst(scenario):
        found["p_max"] = found["p_max"].replace(
            "is enough", "is enough on average, but not in the worst burst"
        )
        found["worst burst"] = burst
    return found | {
        "interesting λ": _interesting_prices(scenario),
        "optimum": methods_for(scenario).describe_optimum(),
    }


def unstable_modes(model: ErrorModel) -> str:
    unstable = (mode for mode in np.linalg.eigvals(model.A) if abs(mode) >= 1 - 1e-9 and mode.imag >= 0)
    modes = sorted(unstable, key=abs)[::-1]
    listed = ", ".join(map(show_mode, modes[:_SHOWN_MODES])) or "none"
    if len(modes) > _SHOWN_MODES:
        listed += f" and {len(modes) - _SHOWN_MODES} more"
    return f"{listed}; ρ(A) = {model.radius:.4g}"


def _stabilisability(scenario: Scenario) -> str:
    A = scenario.A
    B = scenario.B
    if (mode := unreachable_mode(A, B)) is not None:
        excuse = "the horizon" if scenario.horizon else "the discount"
        return f"no: no input moves the mode at {show_mode(mode)}. Only {excuse} keeps the cost finite"
    if scenario.horizon:
        return "yes"
    return f"yes; ρ(A − BL) = {linalg.spectral_radius(A - B @ scenario.plant.gain(0)):.4g}"


def _power_for_persistence(model: ErrorModel, q: float) -> float:
    """The constant power at which a run of losses goes on with probability q a step. Infinite if none."""

    def surplus(log_power: float) -> float:
        return (persistence_at(model, math.exp(log_power)) or 0.0) - q

    if q >= 1:
        return 0.0
    return math.exp(brentq(surplus, -300, 300)) if surplus(300) < 0 else math.inf


def power_needed(scenario: Scenario) -> str:
    model = scenario.error_model
    p_max = scenario.p_max
    if persistence_at(model, p_max) is None:
        worst = scenario.replace(attack={"kind": "constant", "value": scenario.attack.peak})
        return (
            f"what is needed depends on the policy. Were the attack always at its peak, {power_needed(worst)}"
        )
    growth = max(excited(model).radius ** 2, 1e-300)
    finite, stable = (_power_for_persistence(model, 1 / factor) for factor in (model.gamma * growth, growth))
    if stable == 0:
        return f"{p_max:g} is enough: the error does not grow exponentially even in silence"
    stability = f"a mean-square stable error needs {_more_than(stable)}"
    if model.horizon:
        return f"{p_max:g} is enough, since a horizon keeps every cost finite; {stability}"
    verdict = "enough" if p_max > stable else "barely enough" if p_max > finite else "not enough"
    if model.average:
        return f"{p_max:g} is {verdict}: a finite average cost needs {_more_than(finite)}"
    if finite == 0:
        runaway = "at this discount even a runaway error has a finite cost"
        return f"{p_max:g} is {verdict}: {runaway}, but {stability}"
    if math.isinf(finite):
        return f"{p_max:g} is {verdict}: a finite cost needs {_more_than(finite)}"
    return f"{p_max:g} is {verdict}: a finite cost needs {_more_than(finite)}, and {stability}"


def _more_than(power: float) -> str:
    return f"more than {power:.4g}" if math.isfinite(power) else "a better channel, since no power will do"


def _burst(scenario: Scenario) -> str | None:
    """A warning, if a stretch of a replayed record is so bad that it may carry the cost."""
    model = scenario.error_model
    record = scenario.attack.replayed_powers()
    if record is None or not enough_power(model):
        return None
    burst = worst_burst(model, record)
    if burst.log_growth < math.log(_BAD_BURST) or burst.length > len(record):
        return None
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        cost = expected_cost(scenario, MaxPower(scenario))
    return (
        f"warning: through the {burst.length:,} slots from slot {burst.first + 1:,}, the discounted squared "
        f"error grows by about 1e{burst.log_growth / math.log(10):.0f} even at p_max. Always sending p_max "
        f"costs {with_error(cost.value, cost.error)} ({cost.method}), of which "
        f"{model.lam * scenario.p_max * model.duration:.4g} is power. No policy can make the rest smaller"
    )


def _interesting_prices(scenario: Scenario) -> str:
    """A constant power is the best one at the λ that equals the error cost saved by a little more of it."""
    plan = scenario.replace(power_levels=None, p_max=scenario.p_max)  # the search needs every power
    modelled = plan.attack.chain() is None
    plan = approximate(plan) if modelled else plan
    model = dataclasses.replace(plan.error_model, lam=0.0)  # so that a cost is the error's alone
    if not enough_power(model):
        return "none at this p_max, on an i.i.d. model of the attack" if modelled else "none at this p_max"
    least = persistence_at(model, plan.p_max) or 0.0
    most = 1 / max(1.0, growth_per_loss(model))
    most = most if most > least else 1.0
    prices = []
    for share in _TRADE_OFF:
        power = _power_for_persistence(model, least + share * (most - least))
        weaker, stronger = (
            closed_form_sums(
                Rule(model, ConstantPower(plan, min(power * nudge, plan.p_max))), attack_law(model)
            )
            for nudge in (0.999, 1.001)
        )
        extra_cost, extra_power, _ = stronger - weaker
        prices.append(-extra_cost / (extra_power + 1e-300))
    if not 0 < max(prices) < math.inf:
        return "none: the error costs nothing, or too much for any power to matter"
    first, last = sorted(prices)
    place = "below" if scenario.lam < first else "above" if scenario.lam > last else "inside"
    return (
        f"{first:.2g} to {last:.2g}, and λ = {scenario.lam:g} is {place}. Below, the best constant power "
        "drops almost as few packets as p_max; above, almost as many as the plant can bear"
    )
