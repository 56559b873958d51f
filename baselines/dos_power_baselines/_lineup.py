"""The baselines that a scenario is benchmarked with."""

from typing import NamedTuple

from dos_power_baselines._planning import approximate, has_known_optimum
from dos_power_baselines._policy import Policy
from dos_power_baselines._schedulers import ConstantDropRate, ConstantPower, Greedy, MaxPower, MeanAttackGreedy
from dos_power_baselines._stability import require_enough_power
from dos_power_baselines._value_iteration import ValueIteration
from dos_power_env import InputError, Scenario


class Baseline(NamedTuple):
    build: type
    model: str | None = None  # the model of the attack that it plans on, where it has no exact one
    needs_attack: bool = False


BASELINES = {
    "value-iteration": Baseline(ValueIteration, "iid"),
    "value-iteration-markov": Baseline(ValueIteration, "markov"),
    "greedy": Baseline(Greedy, needs_attack=True),
    "mean-attack-greedy": Baseline(MeanAttackGreedy, "iid"),
    "constant-power": Baseline(ConstantPower, "iid"),
    "constant-drop-rate": Baseline(ConstantDropRate, "iid", needs_attack=True),
    "max-power": Baseline(MaxPower),
}


def planned_on(s: Scenario, name: str) -> str | None:
    """The kind of approximation that this baseline needs on this scenario, if any."""
    exact = has_known_optimum(s) if BASELINES[name].build is ValueIteration else s.attack.chain() is not None
    return None if exact else BASELINES[name].model


def baseline(s: Scenario, name: str, seed: int = 0) -> Policy:
    model, build = planned_on(s, name), BASELINES[name].build
    plan = approximate(s, model) if model else s
    if model and build is not MeanAttackGreedy:
        try:
            require_enough_power(plan)
        except InputError:
            raise InputError(f"{name} has no plan: under the {model} model, p_max is not enough") from None
    return build(plan, seed=seed) if build is ValueIteration else build(plan)
