"""Scoring the baselines, the shipped agents and a user's policies on one scenario."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import metadata
from typing import Any

from dos_power_agents.saved.agent import shipped_agents
from dos_power_baselines import ConvergenceError, Cost, Minimax, ValueIteration
from dos_power_baselines.core.accuracy import Accuracy, accuracy_named
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.solution import Solution
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.core.unseen import is_unseen_chain, why_unsolved
from dos_power_baselines.games.limits import Limits, why_no_game
from dos_power_baselines.network.solution import network_solution
from dos_power_baselines.policies.known import informed_optimum, why_no_solution
from dos_power_baselines.scoring.compare import compare_rules
from dos_power_baselines.scoring.lineup import INFORMED, RESERVED, Baseline, lineup, optimum_row
from dos_power_baselines.scoring.network import NetworkScheduler, network_costs, network_lineup
from dos_power_baselines.scoring.rollout import score_in
from dos_power_baselines.solvers.optimum import Optimum
from dos_power_baselines.user_agents.policies import admit, named
from dos_power_benchmark._lib import InputError, ModelWarning, checks, progress_bar
from dos_power_benchmark.reports.columns import (
    with_differences,
    with_gaps,
    with_informed_gaps,
    with_network_gaps,
    with_worst_cases,
)
from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report
from dos_power_env import Network, Scenario
from dos_power_env.envs.lanes import problem_of
from dos_power_env.network import names_a_network

_ROLLOUT_EPISODES = 1_000


def benchmark(
    scenario: Any = None,
    policies: Mapping[str, Any] | None = None,
    *,
    shipped: bool = True,
    seed: int = 0,
    episodes: int | None = None,
    progress: bool = False,
    worst_case: bool | Mapping[str, float] = False,
    accuracy: str = "standard",
) -> Report:
    """Score every baseline, and policies of your own.

    Parameters
    ----------
    scenario : Scenario, Network, str or path, optional
        The problem, a preset's name or a file. By default the paper's example.
    policies : dict, optional
        Your policies by name, as `expected_cost` takes them. A pair `(env, agent)` is scored by
        `rollout_cost`, in its own environment.
    shipped : bool
        Whether the shipped agents join, on the scenario that they were trained on.
    seed : int
        For the rows that need Monte Carlo.
    episodes : int, optional
        For those rows, as in `expected_cost`.
    progress : bool
        Whether to show a progress bar.
    worst_case : bool or dict
        Add each row's `worst_case`, and the row `minimax`. A dict gives the jammer's `peak` and `mean` power,
        which by default are those of the scenario's attack.
    accuracy : {"standard", "quick"}
        `"quick"` takes less time, and has wider errors.

    Returns
    -------
    Report
        Warnings become its `notes`.

    Examples
    --------
    >>> report = benchmark(policies={"half": lambda e, a, step: 1.5}, shipped=False)
    >>> round(report["greedy"].gap, 3), report["half"].method
    (0.249, 'grid')
    """
    policies = named({} if policies is None else policies)
    chosen = accuracy_named(accuracy)
    if names_a_network(scenario):
        if worst_case is not False:
            raise InputError("worst cases are known for a single loop, and not for a network")
        return _benchmark_network(Network.load(scenario), policies, seed, episodes, progress, chosen)
    with _warnings_noted() as notes, progress_bar("planning", 4, progress) as update:
        s = Scenario.load(scenario)
        require_enough_power(s.error_model)
        baselines = lineup(s)
        agents = shipped_agents(s) if shipped else {}
        if limits := _jammer_limits(s, worst_case, notes):
            baselines["minimax"] = Baseline(partial(Minimax, peak=limits.peak, mean=limits.mean))
        if taken := {*baselines, *agents} & set(policies) & RESERVED:
            raise InputError(f"the name {taken.pop()!r} belongs to a built-in row: give your policy another")
        baselines = _renamed(baselines, policies)
        agents = _renamed(agents, policies)
        guests = {name: _Guest(s, name, policy) for name, policy in (agents | dict(policies)).items()}
        built = _built(s, baselines, seed, chosen, notes)
        rules = {name: Rule(baselines[name].shown(s).error_model, built[name]) for name in built}
        rules |= {name: guest.rule for name, guest in guests.items() if guest.rule}

        update(advance=1, description="the optimum")
        reference = _reference_row(s, built)
        solution = _answer_key(s, built[reference], chosen, notes) if reference else None
        costs = _solved_costs(built, reference, solution)
        update(advance=1, description="scoring")
        others = {name: rule for name, rule in rules.items() if name not in costs}
        comparison = compare_rules(others, "auto", seed, episodes, solution, chosen)
        for name, guest in guests.items():
            if guest.rule is None:
                comparison.costs[name] = guest.cost_in_own_environment(episodes, seed, solution)
        costs |= comparison.costs
        comparison.costs.update(costs)

        flags = {name: guest.flag for name, guest in guests.items()}
        rows = [_row(name, cost, baselines.get(name), flags.get(name, "")) for name, cost in costs.items()]
        rows.sort(key=lambda row: row.cost)
        report = Report(s.to_dict(), None, None, None, rows, [], seed, metadata.version("dos-power-env"))
        update(advance=1, description="worst cases" if limits else "scoring")
        report = with_worst_cases(report, rules, limits, chosen) if limits else report
        update(advance=1)

    notes = [note for note in dict.fromkeys(notes) if not _belongs_to_a_row(note, rows)]
    if shipped and not agents:
        notes.append(
            "The shipped agents know only the paper's example. `dos-power train` makes one for this."
        )
    report = replace(report, notes=notes)
    if reference == "value-iteration":
        return with_gaps(report, built[reference].solution, costs)
    informed = next((name for name in built if name.startswith(INFORMED)), None)
    report = with_differences(report, comparison, informed)
    if solution:
        return with_informed_gaps(report, solution, costs, reference if reference == informed else None)
    if INFORMED not in baselines:  # otherwise a note says why that row is left out
        notes.insert(0, f"Why there are no gaps: {why_no_solution(s, chosen)}.")
    return replace(report, notes=notes)


def _benchmark_network(
    network: Network,
    policies: Mapping[str, Any],
    seed: int,
    episodes: int | None,
    progress: bool,
    accuracy: Accuracy,
) -> Report:
    with _warnings_noted() as notes, progress_bar("planning", len(policies) + 7, progress) as update:
        guests = {name: _Guest(network, name, policy) for name, policy in policies.items()}
        solution = network_solution(network, accuracy, checks.integer("seed", seed, 0, 2**63))
        baselines = _renamed(network_lineup(network, seed, accuracy), policies)
        costs = {}
        for name, row in (baselines | guests).items():
            update(advance=1, description="scoring")
            rule: Any = row.rule if name in guests else NetworkScheduler(network, row)
            if rule is None:
                costs[name] = row.cost_in_own_environment(episodes, seed, solution)
                continue
            own_episodes = None if getattr(row, "solution", None) is solution else episodes
            costs |= network_costs({name: rule}, "auto", seed, own_episodes, solution, accuracy)
        rows = [
            _row(name, cost, None, guests[name].flag if name in guests else "")
            for name, cost in costs.items()
        ]
        rows.sort(key=lambda row: row.cost)
        report = Report(
            network.to_dict(), None, None, None, rows, [], seed, metadata.version("dos-power-env")
        )
        report = with_network_gaps(report, solution, costs)
    if network.model.lam.any():
        notes.append("largest-error-first, oldest-first and round-robin send p_max, whatever that costs.")
    notes.append(
        "The mean power and the drop rate are means over the loops. A loop that waits drops its packet."
    )
    return replace(report, notes=list(dict.fromkeys(notes)))


def _jammer_limits(s: Scenario, worst_case: bool | Mapping[str, float], notes: list[str]) -> Limits | None:
    if not isinstance(worst_case, Mapping):
        if not checks.flag("worst_case", worst_case):
            return None
        worst_case = {}
    for name in worst_case:
        checks.choice("limit of the worst jammer", name, ("peak", "mean"))
    if reason := why_no_game(s.error_model):
        notes.append(f"There are no worst cases: {reason}.")
        return None
    return Limits.checked(s.error_model, worst_case.get("peak"), worst_case.get("mean"), None)


def _reference_row(s: Scenario, built: Mapping[str, Any]) -> str | None:
    """The row that gaps are measured from."""
    name = optimum_row(s.error_model)
    return next((row for row in (name, f"{name} (built-in)") if row in built), None)


def _answer_key(s: Scenario, policy: ValueIteration, accuracy: Accuracy, notes: list[str]) -> Optimum:
    """The informed row is solved with the attack in view, and is no more than a bound where it is not."""
    if is_unseen_chain(s.error_model) and (reason := why_unsolved(s.error_model)):
        notes.append(f"Why the gaps are from a bound: {reason}.")
        return informed_optimum(s, accuracy)
    return policy.solution


def _solved_costs(
    built: Mapping[str, Any], reference: str | None, solution: Solution | None
) -> dict[str, Cost]:
    """The rows whose solver has found their cost. A policy that only leans on a bound must be scored."""
    names = [name for name in built if name.startswith(INFORMED)]
    if reference and solution and solution.reference != "lower bound":
        names.append(reference)
    return {name: solution.with_gap(built[name].solution.cost) for name in names if solution}


def _renamed(built_in: dict[str, Any], policies: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{name} (built-in)" if name in policies else name: row for name, row in built_in.items()}


class _Guest:
    """A policy that is no baseline. It has a `scheduler`, or else acts in an environment of its own."""

    def __init__(self, scenario: Any, name: str, policy: Any) -> None:
        self._name = name
        self.rule: Any = None
        with _warnings_noted() as notes, self._named_in_errors():
            self._policy = policy.for_scenario(scenario) if hasattr(policy, "for_scenario") else policy
            if not isinstance(self._policy, tuple):
                self.rule = (NetworkScheduler if isinstance(scenario, Network) else admit)(
                    scenario, self._policy
                )
            elif len(self._policy) != 2:
                raise InputError("an agent in its own environment must be given as the pair (env, agent)")
            elif (own := problem_of(self._policy[0])[0]) != scenario:
                raise InputError(f"its environment holds another scenario than this benchmark: {own}")
        self.flag = "; ".join(dict.fromkeys(notes))

    def cost_in_own_environment(self, episodes: int | None, seed: int, solution: Any) -> Cost:
        env, agent = self._policy
        with self._named_in_errors():
            return score_in(env, agent, episodes or _ROLLOUT_EPISODES, seed, solution)

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from None


@contextmanager
def _warnings_noted() -> Iterator[list[str]]:
    notes: list[str] = []
    with warnings.catch_warnings(action="always", category=ModelWarning):
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any) -> None:
            if category is ModelWarning:
                notes.append(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = note  # type: ignore[assignment]
        yield notes


def _belongs_to_a_row(note: str, rows: list[Row]) -> bool:
    return any(part and note.endswith(part) for row in rows for part in row.note.split("; "))


def _built(
    s: Scenario, baselines: dict[str, Baseline], seed: int, accuracy: Accuracy, notes: list[str]
) -> dict[str, Any]:
    built = {}
    for name, baseline in baselines.items():
        try:
            with _warnings_noted() as found:
                built[name] = baseline.policy(s, seed, accuracy)
        except (InputError, ConvergenceError) as error:
            if not baseline.planned_on and name in RESERVED:
                raise
            notes.append(f"{name} is left out: {error}.")
        notes += [
            f"Under the {baseline.planned_on} model, {note}" if baseline.planned_on else note
            for note in found
        ]
    return built


def _row(name: str, cost: Cost, baseline: Baseline | None, flag: str) -> Row:
    return Row(
        name,
        cost.value,
        cost.error,
        cost.method,
        cost.total,
        cost.mean_power,
        cost.drop_rate,
        planned_on=baseline.planned_on if baseline else None,
        sees_attack=bool(baseline and baseline.sees_attack),
        note="; ".join(filter(None, (flag, cost.note))),
        mean_power_error=cost.mean_power_error or None,
        drop_rate_error=cost.drop_rate_error or None,
        paired_error=cost.gap.error
        if cost.gap and cost.reference in ("fitted policy", "index policy")
        else None,
        ordinary_cost=cost.ordinary.value if cost.ordinary else None,
        ordinary_error=cost.ordinary.error if cost.ordinary else None,
    )
