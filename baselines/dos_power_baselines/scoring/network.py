"""The cost of any scheduler of a network, by the best method that it allows."""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.cost import Cost, noted
from dos_power_baselines.core.findings import Finding, Kind
from dos_power_baselines.network.periodic import periodic_cost
from dos_power_baselines.network.policies import (
    IndexPolicy,
    LargestErrorFirst,
    NetworkGreedy,
    NetworkPolicy,
    NetworkValueIteration,
    OldestFirst,
    PeriodicSchedule,
    RoundRobin,
    SolvedPolicy,
    checked_powers,
)
from dos_power_baselines.network.relaxation import relaxation_of, require_solvable
from dos_power_baselines.network.sampled import cost_from, sample
from dos_power_baselines.network.solution import NetworkSolution
from dos_power_baselines.network.starvation import examine, heavy_tails_at_full_power
from dos_power_baselines.user_agents.fit_check import USE_ROLLOUTS, Setting, check_fit, check_lane_by_lane
from dos_power_baselines.user_agents.libraries import is_torch_module, predict_options
from dos_power_env import Network
from dos_power_env.network import NetworkState
from dos_power_env.network.spaces import NetworkInterface

_METHODS = ("auto", "closed-form", "monte-carlo")
_ROWS = 8


class NetworkScheduler:
    """A policy at work on one network: one of ours, a user's callable, or an object with `predict`."""

    def __init__(self, network: Network, policy: Any, may_keep_state: bool = False) -> None:
        self.network = network
        self.policy = policy
        self.findings = list[Finding]()
        is_ours = isinstance(policy, NetworkPolicy) and type(policy).__module__ == NetworkPolicy.__module__
        self.is_own = is_ours and policy.network == network
        if self.is_own:
            self.send = policy.send
            return
        if is_ours:
            self.findings.append(Kind.AGENT(doubt="the policy was built for another network"))
        if hasattr(policy, "predict"):
            is_saved = hasattr(policy, "adapted_to")
            self.send = self._agent_rule(policy.adapted_to(network) if is_saved else policy)
        elif is_torch_module(policy):
            raise InputError(f"a torch module maps observations to actions. {USE_ROLLOUTS}")
        elif not callable(policy) or isinstance(policy, type):
            raise checks.refusal("a policy", "a callable (e, a, step) -> power, or have a predict", policy)
        else:
            self._extras = self._extra_parameters(policy)
            self.send = self._ask
        self._check(may_keep_state)

    @staticmethod
    def _extra_parameters(policy: Any) -> list[str]:
        try:
            signature = inspect.signature(policy)
            extras = [name for name in list(signature.parameters)[3:] if name in ("age", "loss")]
            signature.bind(None, None, 0, **dict.fromkeys(extras))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a network's policy must take (e, a, step), and may then take age and loss: {error}. For a "
                "function of the observation, use rollout_cost(env, agent)"
            ) from None
        return extras

    def _ask(self, state: NetworkState, step: int) -> Array:
        model = self.network.model
        extras = {
            name: (state.age if name == "age" else model.loss_cost(state)).T.copy() for name in self._extras
        }
        try:
            answer = self.policy(
                state.error.T.copy() if model.sees_errors else None, state.attack.T.copy(), step, **extras
            )
        except (TypeError, AttributeError) as error:
            if model.sees_errors or "NoneType" not in str(error):
                raise
            raise InputError(
                'with observe="age" a policy gets None for e. Give it a parameter age or loss'
            ) from error
        power = checked_powers(self.network, answer, len(state.step))
        if Kind.ROUNDED() not in self.findings and not np.allclose(
            power.T, np.clip(answer, 0, model.p_max.T)
        ):
            self.findings.append(Kind.ROUNDED())
        return power

    def _agent_rule(self, agent: Any) -> Any:
        """It acts in the plain or the scaled environment, whichever its spaces show."""
        is_discrete = hasattr(getattr(agent, "action_space", None), "n")
        interface = NetworkInterface(self.network.model, "discrete" if is_discrete else None)
        is_scaled = getattr(agent, "observation_space", None) == interface.features.space
        seen = interface.features.space if is_scaled else interface.observation_space
        doubts = check_fit(agent, Setting(self.network, interface, seen, interface.action_space))  # type: ignore[arg-type]
        self.findings += [Kind.AGENT(doubt=doubt) for doubt in doubts]
        options = {"deterministic": True} if "deterministic" in predict_options(agent) else {}

        def send(state: NetworkState, step: int) -> Array:
            box = interface.box[..., None]
            raw = interface.observe(state._replace(error=state.error.clip(-box, box)))
            answer = agent.predict(interface.features(raw) if is_scaled else raw, **options)
            if isinstance(answer, tuple) and answer[1] is not None:
                raise InputError(f"predict returns a state, which cannot be carried here. {USE_ROLLOUTS}")
            return interface.power(answer[0] if isinstance(answer, tuple) else answer, len(raw))

        return send

    def _check(self, may_keep_state: bool) -> None:
        """It must treat each row on its own, and here it may keep no count or memory."""
        model = self.network.model
        rng = np.random.default_rng(0)
        first = model.start(model.draw(rng, _ROWS))._replace(step=np.full(_ROWS, 6))
        batches = [
            (
                size * rng.standard_normal(first.error.T.shape) * _scales(self.network).T,
                rng.integers(0, 6, first.age.T.shape),
            )
            for size in np.geomspace(0.1, 100, 4)
        ]

        def state_of(batch: tuple[Array, Array]) -> NetworkState:
            return first._replace(error=batch[0].T, age=batch[1].T.astype(np.int32))

        if not may_keep_state:
            same_rows = [state_of(batch).take(np.zeros(_ROWS, int)) for batch in batches]
            answers = np.array([[self.send(state, 6) for state in same_rows] for _ in range(4)])
            if np.ptp(answers, axis=0).max() > 1e-4 * answers.max() >= np.ptp(answers, axis=3).max():
                raise InputError(
                    "this policy's answer changes from call to call, in all rows alike. Use its arguments "
                    f"step and age in place of a count or a memory, and draw for each row. Or: {USE_ROLLOUTS}"
                )
        check_lane_by_lane(lambda batch: self.send(state_of(batch), 6).T, batches)


def _scales(network: Network) -> Array:
    """The size of an ordinary error, [states, loops, 1]."""
    scales = np.zeros((network.model.states, len(network.loops), 1))
    for group in network.model.groups:
        scales[: group.model.states, group.rows] = np.sqrt(np.diag(group.model.spread))[:, None, None]
    return scales


def network_lineup(network: Network, seed: int, accuracy: Any) -> dict[str, NetworkPolicy]:
    """The baselines of a network's benchmark, by name."""
    baselines: dict[str, NetworkPolicy] = {}
    with suppress(InputError):
        baselines["value-iteration"] = NetworkValueIteration(network, seed=seed, accuracy=accuracy)
    return baselines | {
        "index": IndexPolicy(network, seed=seed, accuracy=accuracy),
        "greedy": NetworkGreedy(network),
        "largest-error-first": LargestErrorFirst(network),
        "oldest-first": OldestFirst(network),
        "round-robin": RoundRobin(network),
    }


def network_costs(
    schedulers: Mapping[str, NetworkScheduler],
    method: str,
    seed: int,
    episodes: int | None,
    solution: NetworkSolution | None,
    accuracy: Accuracy,
) -> dict[str, Cost]:
    """With a `solution`, each cost has its gap, and a sampled one is paired with that solution's policy."""
    checks.choice("method for a network", method, _METHODS)
    seed = checks.integer("seed", seed, 0, 2**63)
    episodes = None if episodes is None else checks.integer("episodes", episodes, 100, 10_000_000)
    costs = {}
    for name, scheduler in schedulers.items():
        cost = _cost(scheduler, method, seed, episodes, solution, accuracy)
        cost = solution.with_gap(cost) if solution else cost
        costs[name] = noted(cost, *scheduler.findings) if scheduler.findings else cost
    return costs


def _cost(
    scheduler: NetworkScheduler,
    method: str,
    seed: int,
    episodes: int | None,
    solution: NetworkSolution | None,
    accuracy: Accuracy,
) -> Cost:
    model = scheduler.network.model
    policy = scheduler.policy if scheduler.is_own else None
    exact = periodic_cost(model, policy.powers) if isinstance(policy, PeriodicSchedule) else None
    if exact is not None and (method != "monte-carlo" or math.isinf(exact.value)):
        return exact
    if method == "closed-form":
        raise InputError("for a network, the closed form needs a PeriodicSchedule")
    if (
        isinstance(policy, SolvedPolicy)
        and method == "auto"
        and not episodes
        and solution in (None, policy.solution)
    ):
        return policy.solution.cost
    require_solvable(model)
    reason = None
    doubts = heavy_tails_at_full_power(model)
    if policy is None or policy.can_starve:
        reason, more = examine(model, scheduler.send, accuracy)
        doubts = doubts or more
    if reason:
        return noted(Cost(math.inf, 0.0, "growth-rate", math.inf, average=model.average), reason)
    key = solution.key if solution else relaxation_of(model, accuracy, 0)
    reference = solution.cost if solution and math.isfinite(solution.cost.value) else None
    tally = sample(
        key,
        scheduler.send,
        accuracy,
        seed + 1,  # other luck than that behind the solution's own cost
        tolerance=accuracy.sampling.tolerance,
        episodes=episodes,
        pair=reference is not None,
        has_clock=policy is None or exact is not None,
    )
    cost = cost_from(tally, reference)
    return cost if cost.note else noted(cost, *doubts)
