"""The named baselines: which ones a scenario is benchmarked with, and what each is planned on."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import STANDARD, Accuracy
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Policy
from dos_power_baselines.core.stability import enough_power
from dos_power_baselines.methods import Methods
from dos_power_baselines.methods.loop import INFORMED
from dos_power_baselines.policies.network import (
    LargestErrorFirst,
    OldestFirst,
    RandomAssignment,
    RoundRobin,
    WhittlePolicy,
)
from dos_power_baselines.policies.optimum import IndexPolicy, InformedValueIteration, ValueIteration
from dos_power_baselines.policies.rules import BestAge, BestThreshold
from dos_power_baselines.policies.schedulers import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
)
from dos_power_baselines.scoring.planning import approximate, with_attack_seen

BASELINES: dict[str, Callable[..., Policy]] = {
    "value-iteration": ValueIteration,
    "greedy": Greedy,
    "mean-attack-greedy": MeanAttackGreedy,
    "mean-attack-greedy-q": partial(MeanAttackGreedy, realise_q=True),
    "best-threshold": BestThreshold,
    "best-age": BestAge,
    "constant-power": ConstantPower,
    "constant-drop-rate": ConstantDropRate,
    "max-power": MaxPower,
    INFORMED: InformedValueIteration,
    **dict.fromkeys(
        ("value-iteration-belief", "value-iteration-iid", "value-iteration-markov"), ValueIteration
    ),
    "index": IndexPolicy,
    "largest-error-first": LargestErrorFirst,
    "oldest-first": OldestFirst,
    "round-robin": RoundRobin,
    "largest-error-first-tuned": partial(LargestErrorFirst, power="best"),
    "oldest-first-tuned": partial(OldestFirst, power="best"),
    "round-robin-tuned": partial(RoundRobin, power="best"),
    "whittle": WhittlePolicy,
    "random": RandomAssignment,
}


class Baseline(NamedTuple):
    """A policy's class, with the fields of its `Plan`."""

    build: Callable[..., Policy]
    planned_on: str | None = None
    sees_attack: bool = False

    def shown(self, scenario: Any) -> Any:
        """The scenario as this baseline is scored on it."""
        return with_attack_seen(scenario) if self.sees_attack else scenario

    def policy(self, scenario: Any, seed: int = 0, accuracy: Accuracy = STANDARD) -> Policy:
        plan = self.shown(scenario)
        if self.planned_on:
            plan = approximate(plan, self.planned_on)
            if not enough_power(plan.error_model):
                raise InputError(
                    f"it has no plan, since p_max is not enough under the {self.planned_on} model"
                )
        takes = inspect.signature(self.build).parameters
        return self.build(
            plan, **{name: x for name, x in (("seed", seed), ("accuracy", accuracy)) if name in takes}
        )


def lineup(methods: Methods, reference: Reference | None = None) -> dict[str, Baseline]:
    return {name: Baseline(BASELINES[name], *plan) for name, plan in methods.baselines(reference).items()}
