"""The named baselines: which ones a scenario is benchmarked with, and what each is planned on."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.accuracy import STANDARD, Accuracy
from dos_power_baselines.core.rule import Policy
from dos_power_baselines.core.side import attack_law, has_law, sees_the_law
from dos_power_baselines.core.stability import enough_power
from dos_power_baselines.policies.known import informed_side, solves_unseen
from dos_power_baselines.policies.optimum import InformedValueIteration, ValueIteration
from dos_power_baselines.policies.rules import BestAge, BestThreshold
from dos_power_baselines.policies.schedulers import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
)
from dos_power_baselines.scoring.planning import approximate, with_attack_seen
from dos_power_env import Scenario
from dos_power_env.model import ErrorModel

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
}

INFORMED = "value-iteration-informed"
BELIEF = "value-iteration-belief"

# A user's policy may not take one of these names. Any other built-in row yields its name to a user's policy.
RESERVED = {*BASELINES, "value-iteration-iid", "value-iteration-markov", "ppo", "sac", "td3"}
RESERVED -= {"best-threshold", "best-age"}


class Baseline(NamedTuple):
    build: Callable[..., Policy]
    planned_on: str | None = None  # "iid" or "markov": the model that stands in for the attack, if any
    sees_attack: bool = False  # on a scenario that hides it, which makes this a reference and no contender

    def shown(self, scenario: Scenario) -> Scenario:
        """The scenario as this baseline is scored on it."""
        return with_attack_seen(scenario) if self.sees_attack else scenario

    def policy(self, scenario: Scenario, seed: int = 0, accuracy: Accuracy = STANDARD) -> Policy:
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


def optimum_row(model: ErrorModel) -> str:
    """The row whose solution gaps are measured from, if the scenario has it."""
    if solves_unseen(model):
        return "value-iteration" if model.late else BELIEF
    return "value-iteration" if sees_the_law(model) else INFORMED


def lineup(scenario: Scenario) -> dict[str, Baseline]:
    model = scenario.error_model
    known_law = has_law(model)
    hidden = not model.observe_attack
    optimum = optimum_row(model)
    need_the_attack = {"greedy", "mean-attack-greedy-q", "constant-drop-rate"}
    need_a_model = set() if known_law else {"constant-power", "constant-drop-rate", "best-threshold"}
    if not sees_the_law(model):
        need_a_model |= {"value-iteration", "best-age"} - {optimum}
    baselines = {
        name: Baseline(build, "iid" if name in need_a_model else None, hidden and name in need_the_attack)
        for name, build in BASELINES.items()
    }
    if not sees_the_law(model):
        with suppress(InputError):
            told_too_much = not informed_side(model).known_to_sensor and hidden
            baselines[INFORMED] = Baseline(InformedValueIteration, sees_attack=told_too_much)
    if not hidden:
        del baselines["mean-attack-greedy-q"]  # the paper's literal rule for a hidden attack
    if optimum == BELIEF:
        baselines[BELIEF] = Baseline(ValueIteration)
    elif not model.shows_attack:
        if model.attack.replayed_powers() is not None:
            baselines[BELIEF] = Baseline(ValueIteration, "markov")
    elif not known_law:
        baselines["value-iteration-markov"] = Baseline(ValueIteration, "markov")
    elif attack_law(model).size > 1 and optimum != INFORMED:
        baselines["value-iteration-iid"] = Baseline(ValueIteration, "iid")
    return baselines
