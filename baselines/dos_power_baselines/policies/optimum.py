"""The optimal scheduler (the paper's Theorems 1 and 2), a network's index policy, and the bound on J*."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, ModelWarning, checks
from dos_power_baselines.core.accuracy import accuracy_named
from dos_power_baselines.core.arguments import errors_from
from dos_power_baselines.core.cost import Estimate
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.core.unseen import is_unseen_chain
from dos_power_baselines.dp.bellman import Prices
from dos_power_baselines.dp.bound import estimate_ends
from dos_power_baselines.dp.driver import ITERATIONS
from dos_power_baselines.methods import methods_for
from dos_power_baselines.methods.known import informed_optimum
from dos_power_baselines.network.references import index_reference
from dos_power_baselines.policies.solved import SolvedPolicy, solving
from dos_power_baselines.solvers.optimum import Optimum, rule_for_law
from dos_power_env import Network, Scenario
from dos_power_env.network import Problem, load_problem


class ValueIteration(SolvedPolicy):
    """The optimal policy, wherever one is known, for any horizon. It is solved on construction.

    The attack may be i.i.d., Markov or reactive. Against a reactive one the policy also takes `attack_state`,
    the jammer's store, which a sensor can work out from its own powers. Against a hidden Markov one it takes
    `belief`. The evaluators pass both. If a hidden attack has more than two levels, or the plant more than
    two states, it weights the prices of a sensor that sees the attack late. Gaps are then "at most".

    With one or two states it runs on a grid, and `cost` is J* itself. With more it fits the price of a lost
    packet: `cost` is then the cost of that policy, an upper bound on J*.

    A `Network` is solved if its joint state is small. For any other network it raises `InputError`.

    Parameters
    ----------
    scenario : Scenario or Network
    method : {"auto", "grid", "fit"}
        `"auto"` takes the grid where it fits, converges and passes its check.
    seed : int
        For the fit and the lower bound, which sample.
    max_iterations : int
        A grid that needs more raises `ConvergenceError`. A fit only warns, since its bracket stays valid.
    accuracy : {"standard", "quick"}
        `"quick"` takes less time, and has wider errors.

    Attributes
    ----------
    method : str
        `"grid"` or `"fit"`.
    iterations : int
    converged : bool

    Examples
    --------
    >>> optimum = ValueIteration(Scenario())
    >>> round(optimum.cost.value, 4), optimum([[0.1, 0.0]], [0.0], 0).round(4)
    (2.195, array([0.3191]))
    >>> optimum.regret([[0.1, 0.0]], 0.5, power=[0.0, 1.0]).round(3)
    array([0.441, 0.329])
    """

    _has_no_clock = True
    send = SolvedPolicy.send

    def __init__(
        self,
        scenario: Problem,
        *,
        method: str = "auto",
        seed: int = 0,
        max_iterations: int = ITERATIONS,
        accuracy: str = "standard",
    ) -> None:
        super().__init__(scenario)
        methods = methods_for(self.scenario)
        chosen = accuracy_named(accuracy)
        seed = checks.integer("seed", seed, 0, 2**63)
        limit = checks.integer("max_iterations", max_iterations, 1, 10**9)
        checks.choice("method", method, ("auto", "grid", "fit"))
        methods.require_solvable()
        with solving():
            self._adopt(methods.optimum(chosen, method, seed, limit))

    def _adopt(self, solved: Reference) -> None:
        super()._adopt(solved)
        self.method = solved.method
        self.iterations = solved.iterations
        self.converged = solved.converged
        if not self.converged:
            warnings.warn(
                f"the fitted price did not converge in {self.iterations} iterations: "
                "the bracket shows how far the policy may be from the optimum",
                ModelWarning,
                stacklevel=3,
            )

    def price(self, e: Any, step: int = 0) -> Array:
        """The price of a lost packet: all the cost that it adds, now and later.

        Parameters
        ----------
        e : array_like
            Errors, shaped [N, states].
        step : int

        Returns
        -------
        ndarray
            Shaped [N], or [N, levels] under a Markov attack.
        """
        solved = self._solved
        if not isinstance(solved, Optimum) or solved.rule.asks_for:
            raise InputError("on this problem the price depends on the power too: use q_value")
        price, _ = solved.solved.prices(errors_from(self._model, e, step), step)
        prices = price.reshape(-1, price.shape[-1])
        return prices[0] if len(prices) == 1 else prices.T


class InformedValueIteration(ValueIteration):
    """The optimum that knows the jammer's state, for a reactive, periodic or Markov jammer.

    It is solved on construction, for a plant with one or two states, and has the methods of `ValueIteration`.

    As a policy it takes that state as a fourth argument, `(e, a, step, attack_state) -> power`, and
    `expected_cost`, `rollout_cost` and `simulate` pass it. It is the reactive jammer's store of energy, the
    periodic one's phase, or the index of the Markov one's level.

    Parameters
    ----------
    scenario : Scenario
    accuracy : {"standard", "quick"}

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

    _has_no_clock = True

    def __init__(self, scenario: Scenario, *, accuracy: str = "standard") -> None:
        SolvedPolicy.__init__(self, Scenario.load(scenario))
        require_enough_power(self.scenario.error_model)
        with solving():
            informed = informed_optimum(self.scenario, accuracy_named(accuracy))
        self._adopt(informed)
        self.exact = informed.side.known_to_sensor

    @property
    def _asks_for(self) -> list[str]:
        return ["attack_state"]

    def __call__(self, e: Any, a: Any, step: int, attack_state: Any) -> Array:  # type: ignore[override]
        return super().__call__(e, a, step, attack_state)

    def value(self, e: Any, a: Any, step: int, attack_state: Any) -> Array:  # type: ignore[override]
        """The least cost from here on, V*, as `ValueIteration.value` gives it."""
        return super().value(e, a, step, attack_state)

    def regret(self, e: Any, a: Any, power: Any, step: int, attack_state: Any) -> Array:  # type: ignore[override]
        """Q* − V*, as `ValueIteration.regret` gives it."""
        return super().regret(e, a, power, step, attack_state)


class IndexPolicy(SolvedPolicy):
    """Serves the loops that save the most by sending, with the prices of a network that charges for packets.

    It is close to optimal, and `bracket` says how close. The prices are solved on construction.

    Parameters
    ----------
    network : Network
    seed : int
        For its cost and the bound, which sample.
    accuracy : {"standard", "quick"}

    Attributes
    ----------
    charge : float
        ν, at which the loops would send as many packets as the channels carry. Channels that differ have a
        charge each, and this is their mean.
    relaxed_bound : Estimate
        L(ν), the bound on J* that this charge gives. `lower_bound` may be tighter.

    Examples
    --------
    >>> policy = IndexPolicy(Network(["scalar"] * 20, channels=5, observe="age", gamma=1), accuracy="quick")
    >>> low, high = policy.bracket
    >>> low < policy.cost.value < high < 1.03 * low
    True
    """

    def __init__(self, network: Any, *, seed: int = 0, accuracy: str = "standard") -> None:
        super().__init__(Network.load(network))
        methods_for(self.network).require_solvable()
        seed = checks.integer("seed", seed, 0, 2**63)
        with solving():
            solved = index_reference(self.network.model, accuracy_named(accuracy), seed, None)
        self._adopt(solved)
        self.charge = solved.charge
        self.relaxed_bound = solved.relaxed_bound

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:  # type: ignore[override]
        return super().__call__(e, a, step, age=age)

    def regret(self, e: Any, a: Any, power: Any, step: int = 0, age: Any = None) -> Array:  # type: ignore[override]
        """What these powers cost above the relaxed network's best. Its discounted sum is J − L(ν)."""
        return super().regret(e, a, power, step, age=age)


def lower_bound(
    scenario: Problem, price: Callable[..., Any] | None = None, *, seed: int = 0, accuracy: str = "standard"
) -> Estimate:
    """Bound the optimum J* from below, in any number of states.

    Parameters
    ----------
    scenario : Scenario or Network
        A network takes no `price`. Its bound is that of `IndexPolicy`.
    price : callable, optional
        `price(e[N, n], step)` guesses the price of a lost packet, as `Greedy.price` does. The bound is valid
        for any guess, and tight for a good one. By default it is `ValueIteration.price`.
    seed : int
    accuracy : {"standard", "quick"}

    Returns
    -------
    Estimate
        The bound and its 95% half-width.
    """
    scenario = load_problem(scenario)
    chosen = accuracy_named(accuracy)
    if isinstance(scenario, Network):
        if price is not None:
            raise InputError("a network's bound comes from its own prices, so it takes no price")
        return IndexPolicy(scenario, seed=seed, accuracy=accuracy).lower_bound
    if price is None and is_unseen_chain(scenario.error_model):
        return ValueIteration(scenario, seed=seed, accuracy=accuracy).lower_bound
    rule = rule_for_law(scenario.error_model, chosen)
    seed = checks.integer("seed", seed, 0, 2**63)
    guess = price or ValueIteration(scenario, seed=seed, accuracy=accuracy).price
    states = rule.side.size
    require_enough_power(scenario.error_model)

    def prices(error: Array, step: int) -> Prices:
        lanes = error.shape[1]
        values = np.asarray(guess(error.T.copy(order="F"), step), dtype=float)
        if values.shape not in ((lanes,), (lanes, states)) or not np.isfinite(values).all():
            raise InputError(f"price must return one finite number per error, got shape {values.shape}")
        return Prices(np.broadcast_to(values.T, (1, states, lanes)), np.zeros((1, states, 1)))

    with solving():
        (bound,) = estimate_ends(rule, prices, chosen, chosen.bracket, seed, upper=False)
    return bound
