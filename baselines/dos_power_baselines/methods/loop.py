"""The methods of a single loop."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import ConvergenceError, Cost, findings_of, noted, with_value
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import LoopRule
from dos_power_baselines.core.side import (
    attack_ignores_policy,
    attack_law,
    has_law,
    jammer_states,
    law_for_policies,
    sees_the_law,
)
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.core.unseen import is_unseen_chain, why_unsolved
from dos_power_baselines.dp.bellman import DROPS, GivenPolicy
from dos_power_baselines.dp.refine import Allowance, solve_checked
from dos_power_baselines.dp.scales import fits_grid, obstacle_to_grid
from dos_power_baselines.evaluation.closed_form import closed_form_cost
from dos_power_baselines.evaluation.infinite import divergence, explanation, neglected_modes
from dos_power_baselines.evaluation.replay import replay_cost
from dos_power_baselines.games.limits import why_no_game
from dos_power_baselines.methods.base import LoopKind, Methods, Plan
from dos_power_baselines.methods.known import (
    best_policy,
    has_belief_grid,
    informed_side,
    reference_or_reason,
    solves_unseen,
)
from dos_power_baselines.sampling.far_field import doubts_about_bursts
from dos_power_baselines.sampling.monte_carlo import Branching, branching
from dos_power_env import Scenario
from dos_power_env.envs.spaces import LoopInterface
from dos_power_env.model import ErrorModel

INFORMED = "value-iteration-informed"
BELIEF = "value-iteration-belief"
_ROWS = (
    "value-iteration",
    "greedy",
    "mean-attack-greedy",
    "mean-attack-greedy-q",
    "best-threshold",
    "best-age",
    "constant-power",
    "constant-drop-rate",
    "max-power",
)
_GRID_HORIZON = 300  # With a longer horizon, the grid asks the policy for more powers than Monte Carlo does.


class LoopMethods(Methods):
    problem: Scenario
    model: ErrorModel
    names = ("auto", "closed-form", "grid", "monte-carlo")
    closed_form_needs = "a constant power or drop rate, and an i.i.d., Markov or replayed attack"
    # Any other built-in row yields its name to a user's policy.
    reserved = frozenset({*_ROWS, "value-iteration-iid", "value-iteration-markov", "ppo", "sac", "td3"}) - {
        "best-threshold",
        "best-age",
    }

    def __init__(self, scenario: Scenario) -> None:
        self.problem = scenario
        self.model = scenario.error_model
        if not self.model.observe_attack:
            self.greedy_row = "mean-attack-greedy"

    def require_solvable(self) -> None:
        require_enough_power(self.model)

    def interface(
        self, action_mode: str | None, history: int, action_space: Any, show: Sequence[str] = ()
    ) -> LoopInterface:
        if action_mode is None and isinstance(action_space, Box):
            action_mode = "amplitude"
        return LoopInterface(self.model, action_mode, history, show)

    def optimum(self, accuracy: Accuracy, method: str, seed: int, limit: int) -> Reference:
        return best_policy(self.problem, accuracy, method, seed, limit)

    def reference(self, accuracy: Accuracy, seed: int = 0, episodes: int | None = None) -> Reference | None:
        self.require_solvable()
        found = reference_or_reason(self.problem, accuracy, seed)
        return None if isinstance(found, str) else found

    def why_no_optimum(self, accuracy: Accuracy, seed: int = 0) -> str:
        found = reference_or_reason(self.problem, accuracy, seed)
        if isinstance(found, str):
            return found
        return (why_unsolved(self.model) or "") if is_unseen_chain(self.model) else ""

    def describe_optimum(self) -> str:
        model = self.model
        if sees_the_law(model) or (solves_unseen(model) and model.late):
            return "on a grid" if fits_grid(model) else "bracketed by a fitted policy and a lower bound"
        if solves_unseen(model):
            if has_belief_grid(model):
                return "on a grid, over the sensor's belief about the attack"
            return "bounded from below by the optimum that sees the attack one step late"
        try:
            side = informed_side(model)
        except InputError as error:
            return f"not known for this attack: {error}"
        if side.known_to_sensor:
            return f"on a grid, over the jammer's {side.size} states"
        return "bounded from below by the optimum that knows the jammer's state"

    def why_no_game(self) -> str:
        return why_no_game(self.model)

    def reference_row(self, reference: Reference | None) -> str:
        if solves_unseen(self.model):
            return "value-iteration" if self.model.late else BELIEF
        return "value-iteration" if sees_the_law(self.model) else INFORMED

    def baselines(self, reference: Reference | None) -> dict[str, Plan]:
        model = self.model
        hidden = not model.observe_attack
        optimum = self.reference_row(reference)
        need_the_attack = {"greedy", "mean-attack-greedy-q", "constant-drop-rate"}
        need_a_model = set() if has_law(model) else {"constant-power", "constant-drop-rate", "best-threshold"}
        if not sees_the_law(model):
            need_a_model |= {"value-iteration", "best-age"} - {optimum}
        plans = {
            name: Plan("iid" if name in need_a_model else None, hidden and name in need_the_attack)
            for name in _ROWS
        }
        if not sees_the_law(model):
            with suppress(InputError):
                plans[INFORMED] = Plan(sees_attack=not informed_side(model).known_to_sensor and hidden)
        if not hidden:
            del plans["mean-attack-greedy-q"]  # It is the paper's literal rule for a hidden attack.
        if optimum == BELIEF:
            plans[BELIEF] = Plan()
        elif not model.shows_attack:
            if model.attack.replayed_powers() is not None:
                plans[BELIEF] = Plan("markov")
        elif not has_law(model):
            plans["value-iteration-markov"] = Plan("markov")
        elif attack_law(model).size > 1 and optimum != INFORMED:
            plans["value-iteration-iid"] = Plan("iid")
        return plans

    def loop_kinds(self) -> list[LoopKind]:
        return [LoopKind(self.problem, np.zeros(1, int))]

    def power_limits(self) -> tuple[float, float]:
        return self.model.p_min, self.model.p_max

    def has_exact_rates(self) -> bool:
        return self.model.channel.smooth and fits_grid(self.model) and sees_the_law(self.model)

    def closed_form(self, rule: LoopRule) -> Cost | None:
        model = rule.model
        if not _has_closed_form(rule):
            return rule.own_cost()
        record = model.attack.replayed_powers()
        cost = closed_form_cost(rule) if record is None else replay_cost(rule, record)
        diverged = math.isinf(cost.value) and model.criterion.lasting_discount and not findings_of(cost)
        return noted(cost, explanation(rule)) if diverged else cost

    def divergence(self, rule: LoopRule, accuracy: Accuracy) -> Finding | None:
        return divergence(rule, accuracy)

    def grid_cost(self, rule: LoopRule, method: str, accuracy: Accuracy) -> Cost | None:
        model = rule.model
        grid_applies = has_law(model) and fits_grid(model)
        if method == "grid":
            if not grid_applies:
                raise InputError("the grid needs one or two states, and an i.i.d. or Markov attack")
            if obstacle := obstacle_to_grid(rule):
                raise InputError(
                    f'the grid cannot score a policy that {obstacle.value}: use method="monte-carlo"'
                )
            return grid_cost(rule, accuracy)
        is_worth_a_try = method == "auto" and grid_applies and model.criterion.stages <= _GRID_HORIZON
        if not is_worth_a_try or obstacle_to_grid(rule):
            return None
        try:
            cost = grid_cost(rule, accuracy, refine=False)
        except ConvergenceError:
            return None
        # With a larger error, Monte Carlo does better.
        return cost if cost.error <= min(1.5 * accuracy.grid_tolerance, 0.01) * cost.value else None

    def sources(
        self, rules: Sequence[LoopRule], reference: Reference | None, accuracy: Accuracy, seed: int
    ) -> list[Branching]:
        return branching(rules, reference, accuracy, seed)

    def remarks(self, rule: LoopRule, cost: Cost) -> list[Finding]:
        is_told = "attack_state" in rule.asks_for and not _sensor_knows_the_state(rule.model)
        findings = [Kind.TOLD_THE_STATE()] if is_told else []
        return findings + neglected_modes(rule) if math.isfinite(cost.value) else findings

    def doubts_about_returns(self, returns: Array) -> list[Finding]:
        return doubts_about_bursts(self.model, mean_with_error(returns), len(returns))


def _has_closed_form(rule: LoopRule) -> bool:
    model = rule.model
    if not (rule.ignores_error and attack_ignores_policy(model)):
        return False
    attacks = np.linspace(0, model.attack.peak, 64)  # A power that follows the last attack has none.
    return not (model.late and np.ptp(rule.send_at(np.zeros((model.states, 64)), attacks, 0)))


def grid_cost(rule: LoopRule, accuracy: Accuracy, refine: bool = True) -> Cost:
    cost, _ = solve_checked(
        lambda resolution, _: GivenPolicy(rule, law_for_policies(rule.model, resolution.attacks)),
        accuracy,
        DROPS + 1,
        Allowance(refine=refine),
    )
    return with_value(cost, max(cost.value, 0.0), cost.error)


def _sensor_knows_the_state(model: ErrorModel) -> bool:
    with suppress(InputError):
        return sees_the_law(model) or jammer_states(model).known_to_sensor
    return False
