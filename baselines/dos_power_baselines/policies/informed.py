"""The optimal scheduler against a jammer whose state it knows."""

from functools import lru_cache
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.cost import Cost
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.policies.optimum import state_of
from dos_power_baselines.solvers.informed import InformedKey
from dos_power_env import Scenario
from dos_power_env.model import State


@lru_cache(maxsize=4)
def _key(scenario: Scenario) -> InformedKey:
    return InformedKey(scenario.error_model)


class InformedValueIteration:
    """The optimum that knows the jammer's state, for a reactive, periodic or Markov jammer.

    It is solved on construction, for a plant with one or two states.

    As a policy it takes that state as a fourth argument, `(e, a, step, attack_state) -> power`, and
    `expected_cost`, `rollout_cost` and `simulate` pass it. It is the reactive jammer's store of energy, the
    periodic one's phase, or the index of the Markov one's level.

    Parameters
    ----------
    scenario : Scenario

    Attributes
    ----------
    exact : bool
        Whether `cost` is J* itself. It is for the reactive jammer, whose state a sensor can work out from its
        own powers. Otherwise it is a lower bound on J*.

    Examples
    --------
    >>> jammer = {"kind": "periodic", "period": 10, "duty": 0.4, "high": 6}
    >>> informed = InformedValueIteration(Scenario(attack=jammer))
    >>> round(informed.cost.value, 3), informed.exact
    (2.689, False)
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = Scenario.load(scenario)
        require_enough_power(self.scenario.error_model)
        self.key = _key(self.scenario)
        self.exact = self.key.reference == "optimum"

    @property
    def cost(self) -> Cost:
        """This policy's cost."""
        return self.key.cost

    def __call__(self, e: Any, a: Any, step: int, attack_state: Any) -> Array:
        return self.key.best_power(self._state(e, a, step, attack_state), step)

    def value(self, e: Any, a: Any, step: int, attack_state: Any) -> Array:
        """The least cost from here on, V*.

        Parameters
        ----------
        e, a, step
            As for `ValueIteration.value`.
        attack_state : array_like
            The jammer's state, for each error.

        Returns
        -------
        ndarray
            Shaped [N].
        """
        return self.key.value(self._state(e, a, step, attack_state), step)

    def regret(self, e: Any, a: Any, power: Any, step: int, attack_state: Any) -> Array:
        """Q* − V*: what sending this power costs above the best.

        Parameters
        ----------
        e, a, power, step
            As for `ValueIteration.regret`.
        attack_state : array_like
            The jammer's state, for each error.

        Returns
        -------
        ndarray
            Shaped [N], and never negative.
        """
        powers = self.scenario.channel.allowed(checks.array("power", power).ravel())
        state = self._state(e, a, step, attack_state, len(powers))
        return self.key.regret(state, np.broadcast_to(powers, state.attack.shape), step)

    def _state(self, e: Any, a: Any, step: int, attack_state: Any, lanes: int = 1) -> State:
        given = checks.array("attack_state", attack_state).ravel()
        state = state_of(self.scenario, e, a, step, max(lanes, len(given)))
        return state._replace(attack_state=np.broadcast_to(given, state.attack.shape))
