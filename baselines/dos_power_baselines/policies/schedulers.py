"""The analytic schedulers. Each is a policy: a callable `(e[N, n], a[N], step) -> power[N]`."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.arguments import state_from
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.evaluation.closed_form import closed_form_cost
from dos_power_baselines.policies.base import StatePolicy
from dos_power_baselines.solvers.constant import cheapest_constant
from dos_power_env import Scenario
from dos_power_env.model import State
from dos_power_env.network import Problem


class Greedy(StatePolicy):
    """The power that minimises this step's cost (the paper's Remark 1).

    Given a `Network`, it picks the loops and the powers that do.

    Parameters
    ----------
    scenario : Scenario or Network

    Examples
    --------
    >>> Greedy(Scenario())([[0.1, 0.0]], [0.0], 0).round(4)
    array([0.0923])
    """

    _has_no_clock = True

    def __init__(self, scenario: Problem) -> None:
        super().__init__(scenario)

    def price(self, e: Any, step: int = 0) -> Array:
        """The price that this policy puts on a lost packet: the loss that it causes at once.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states] or, in a network, [N, loops, states].
        step : int

        Returns
        -------
        ndarray
            One price per error.
        """
        model = self._model
        return np.asarray(model.loss_in(state_from(model, e, np.zeros(model.shape), step), step)).T

    def send(self, state: State, step: int) -> Array:
        model = self._model
        price = self.price(state.error.T, step).T if model.sees_errors else model.loss_in(state, step)
        return model.best_power(np.asarray(price), model.seen(state))


class MeanAttackGreedy(Greedy):
    """Greedy, planned for the mean attack.

    Parameters
    ----------
    scenario : Scenario
    realise_q : bool
        By default it sends the planned power, and the channel decides q. With True it sends whatever realises
        the planned q, which is the paper's literal rule and needs the true attack.
    """

    _has_no_clock = True

    def __init__(self, scenario: Scenario, *, realise_q: bool = False) -> None:
        super().__init__(Scenario.load(scenario))
        self.realise_q = realise_q

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        mean = self.scenario.attack.mean
        noise_power = self.scenario.noise_power
        planned = super().__call__(e, mean, step)
        if not self.realise_q:
            return planned
        same_sinr = planned * (np.asarray(a) + noise_power) / (mean + noise_power)
        return self.scenario.channel.allowed(same_sinr)


class ConstantPower:
    """Always the same power.

    Parameters
    ----------
    scenario : Scenario
    power : float, optional
        By default, the best one.
    """

    ignores_error = _has_no_clock = True  # so its cost has a closed form

    def __init__(self, scenario: Scenario, power: float | None = None) -> None:
        scenario = Scenario.load(scenario)

        def policy_at(amplitude: float) -> ConstantPower:
            return ConstantPower(scenario, scenario.channel.allowed(scenario.p_max * amplitude**2))

        if power is None:
            power = cheapest_constant(scenario.error_model, policy_at).power
        self.power: float = checks.number("power", power, least=0, most=scenario.p_max)
        if scenario.power_levels is not None and self.power not in scenario.power_levels:
            raise checks.refusal("power", f"one of the levels {scenario.power_levels.tolist()}", power)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        return np.full(np.shape(a), self.power)


class MaxPower(ConstantPower):
    """Always `p_max`.

    Parameters
    ----------
    scenario : Scenario
    """

    def __init__(self, scenario: Scenario) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, scenario.p_max)


class ConstantDropRate:
    """The power that gives one drop probability, as far as `p_max` allows.

    Parameters
    ----------
    scenario : Scenario
    q : float, optional
        By default, the best one.
    """

    ignores_error = _has_no_clock = True

    def __init__(self, scenario: Scenario, q: float | None = None) -> None:
        self.scenario = scenario = Scenario.load(scenario)
        self.q: float = checks.number("q", _best_drop_rate(scenario) if q is None else q, least=0, most=1)

    def __call__(self, e: Any, a: Any, step: int = 0) -> Array:
        return self.scenario.channel.power_for(self.q, np.asarray(a))


def _best_drop_rate(scenario: Scenario) -> float:
    weakest_attack = min(attack_law(scenario.error_model).attacks.min(), scenario.attack.mean)

    def policy_at(amplitude: float) -> ConstantDropRate:
        power = scenario.p_max * amplitude**2
        return ConstantDropRate(scenario, scenario.channel.drop_probability(power, weakest_attack))

    return cheapest_constant(scenario.error_model, policy_at).q


def theorem2_bound(scenario: Scenario) -> Cost:
    """The paper's upper bound on the optimum: the cost of the best constant drop rate.

    Parameters
    ----------
    scenario : Scenario

    Returns
    -------
    Cost
        Its `value` bounds J*, and its `total` bounds Ψ*.

    Examples
    --------
    >>> round(theorem2_bound(Scenario()).value, 4)
    4.2421
    """
    scenario = Scenario.load(scenario)
    return closed_form_cost(Rule(scenario.error_model, ConstantDropRate(scenario)))
