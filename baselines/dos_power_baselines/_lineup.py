"""The named baselines: which ones a scenario is benchmarked with, and what each is planned on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dos_power_baselines._planning import approximate, has_known_optimum
from dos_power_baselines._policy import Policy
from dos_power_baselines._schedulers import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
)
from dos_power_baselines._stability import enough_power
from dos_power_baselines._value_iteration import ValueIteration
from dos_power_env import InputError, Scenario


class Baseline(NamedTuple):
    build: Callable[..., Policy]
    model: str | None = None  # "iid" or "markov": the stand-in for the attack that it is planned on, if any
    sees_attack: bool = False  # on a scenario that hides it, which makes this a reference and no contender

    def policy(self, s: Scenario, seed: int = 0) -> Policy:
        shown = s.replace(observe_attack=True) if self.sees_attack else s
        plan = approximate(shown, self.model) if self.model else shown
        if self.model and not enough_power(plan):
            raise InputError(f"it has no plan, since p_max is not enough under the {self.model} model")
        return ValueIteration(plan, seed=seed) if self.build is ValueIteration else self.build(plan)


def lineup(s: Scenario) -> dict[str, Baseline]:
    chain, solved, hidden = s.attack.chain(), has_known_optimum(s), not s.observe_attack
    law = None if chain else "iid"
    baselines = {
        "value-iteration": Baseline(ValueIteration, None if solved else "iid"),
        "greedy": Baseline(Greedy, None, hidden),
        "mean-attack-greedy": Baseline(MeanAttackGreedy),
        "constant-power": Baseline(ConstantPower, law),
        "constant-drop-rate": Baseline(ConstantDropRate, law, hidden),
        "max-power": Baseline(MaxPower),
    }
    if hidden:
        baselines["mean-attack-greedy-q"] = Baseline(partial(MeanAttackGreedy, realise_q=True), None, True)
    elif chain is None:
        baselines["value-iteration-markov"] = Baseline(ValueIteration, "markov")
    elif len(chain.stationary) > 1:
        baselines["value-iteration-iid"] = Baseline(ValueIteration, "iid")
    return baselines
