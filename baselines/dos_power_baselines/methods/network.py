"""The methods of a network."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dos_power_baselines._lib import InputError, checks
from dos_power_baselines.core.accuracy import STANDARD, Accuracy
from dos_power_baselines.core.cost import OPTIMUM, Cost
from dos_power_baselines.core.findings import Finding
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.dp.driver import ITERATIONS
from dos_power_baselines.methods.base import LoopKind, Methods, Plan
from dos_power_baselines.network.joint import JointOptimum, plan_for
from dos_power_baselines.network.references import exact_or_reason, index_reference
from dos_power_baselines.network.relaxation import regrets_only, require_solvable, why_no_relaxation
from dos_power_baselines.network.starvation import Watch, starvation
from dos_power_baselines.network.whittle import is_worth_a_row
from dos_power_baselines.sampling.plain import Plain
from dos_power_env import Network
from dos_power_env.model import Steps
from dos_power_env.network import NetworkModel
from dos_power_env.network.spaces import NetworkInterface

_CLASSIC = ("largest-error-first", "oldest-first", "round-robin")


class NetworkMethods(Methods):
    problem: Network
    model: NetworkModel
    names = ("auto", "closed-form", "monte-carlo")
    closed_form_needs = "a PeriodicSchedule on a network with equal channels"

    def __init__(self, network: Network) -> None:
        self.problem = network
        self.model = network.model

    def require_solvable(self) -> None:
        require_solvable(self.model)

    def interface(
        self, action_mode: str | None, history: int, action_space: Any, show: Sequence[str] = ()
    ) -> NetworkInterface:
        checks.integer("history on a network", history, 0, 0)
        if show:
            raise InputError("show is for a single loop")
        return NetworkInterface(
            self.model, action_mode or ("discrete" if hasattr(action_space, "n") else None)
        )

    def optimum(self, accuracy: Accuracy, method: str, seed: int, limit: int) -> Reference:
        if method != "auto" or limit != ITERATIONS:
            raise InputError(
                "for a network, ValueIteration takes seed and accuracy, and no method or max_iterations"
            )
        found = exact_or_reason(self.model, accuracy, seed)
        if isinstance(found, str):
            raise InputError(
                f"no exact optimum is known for this network: {found}. IndexPolicy(network) brackets it"
            )
        return found

    def reference(self, accuracy: Accuracy, seed: int = 0, episodes: int | None = None) -> Reference | None:
        self.require_solvable()
        if why_no_relaxation(self.model):
            return None
        exact = exact_or_reason(self.model, accuracy, seed)
        return index_reference(self.model, accuracy, seed, episodes) if isinstance(exact, str) else exact

    def why_no_optimum(self, accuracy: Accuracy, seed: int = 0) -> str:
        return why_no_relaxation(self.model)

    def describe_optimum(self) -> str:
        if why := why_no_relaxation(self.model):
            return f"not known: {why}"
        try:
            plan_for(self.model, STANDARD)
        except InputError as reason:
            return f"bracketed by the index policy and a lower bound. There is no exact one: {reason}"
        return (
            "on a grid over the joint state, if that passes its check; "
            "otherwise bracketed by the index policy"
        )

    def why_no_game(self) -> str:
        raise InputError("worst cases are known for a single loop, and not for a network")

    def reference_row(self, reference: Reference | None) -> str:
        return "value-iteration" if reference and reference.name == OPTIMUM else "index"

    def baselines(self, reference: Reference | None) -> dict[str, Plan]:
        rows = [self.reference_row(reference), "index", "greedy", *_CLASSIC]
        if is_worth_a_row(self.model):
            rows.append("whittle")
        if self._has_power_choice:
            rows += [f"{name}-tuned" for name in _CLASSIC]
        if len(self.model.shape) > 1:
            rows.append("random")
        return dict.fromkeys(rows, Plan())

    @property
    def _has_power_choice(self) -> bool:
        return any(group.has_power_choice for group in self.model.groups)

    def table_notes(self) -> list[str]:
        notes = [
            "The mean power and the drop rate are means over the loops. A loop that waits drops its packet."
        ]
        if self._has_power_choice:
            notes.insert(0, "The classic rules send p_max or, if they are tuned, their best common power.")
        return notes

    def loop_kinds(self) -> list[LoopKind]:
        return [LoopKind(self.problem.loops[group.loops[0]], group.loops) for group in self.model.groups]

    def power_limits(self) -> tuple[float, float]:
        return 0.0, float(np.sort(self.model.p_max[:, 0])[-self.model.channels :].sum() / self.model.loops)

    def divergence(self, rule: Rule, accuracy: Accuracy) -> Finding | None:
        self.require_solvable()
        is_safe = rule.sends_itself and not getattr(rule.policy, "can_starve", True) and not self.model.late
        return None if is_safe else starvation(rule, accuracy)

    def grid_cost(self, rule: Rule, method: str, accuracy: Accuracy) -> Cost | None:
        """Only the exact optimum's cost is known on a grid."""
        solution = getattr(rule.policy, "solution", None)
        is_exact = rule.sends_itself and isinstance(solution, JointOptimum)
        return solution.cost if solution and is_exact and method == "auto" else None

    def sources(
        self, rules: Sequence[Rule], reference: Reference | None, accuracy: Accuracy, seed: int
    ) -> list[Plain]:
        if reference is None or not reference.gives_gaps:
            reference = regrets_only(self.model, accuracy, 0)
        own_tallies: dict = {}
        return [Plain(rule, reference, accuracy, [seed, 3], own_tallies) for rule in rules]

    def watch(self, episodes: int) -> Callable[[Steps], Finding | None]:
        return Watch(self.model, episodes)
