"""Scoring the baselines, the shipped agents and a user's policies on one scenario."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import metadata
from typing import Any

from dos_power_agents.saved.agent import shipped_agents
from dos_power_baselines import ConvergenceError, Cost, Minimax
from dos_power_baselines.api import (
    FITTED_POLICY,
    INDEX_POLICY,
    INFORMED,
    LOWER_BOUND,
    Accuracy,
    Baseline,
    Limits,
    Methods,
    Reference,
    Rule,
    accuracy_named,
    admit,
    compare_rules,
    lineup,
    methods_for,
    named,
    score_in,
)
from dos_power_benchmark._lib import InputError, ModelWarning, checks, progress_bar, progress_lines
from dos_power_benchmark.reports.columns import (
    with_differences,
    with_gaps,
    with_parts,
    with_worst_cases,
)
from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report
from dos_power_env.envs.lanes import problem_of
from dos_power_env.network import sources_of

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
        Whether to show a progress bar. A long wait prints a line now and then in any case.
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
    methods = methods_for(scenario)
    problem = methods.problem
    seed = checks.integer("seed", seed, 0, 2**63)
    episodes = None if episodes is None else checks.integer("episodes", episodes, 100, 10_000_000)
    with (
        _warnings_noted() as notes,
        progress_bar("planning", 4, progress) as update,
        progress_lines(lambda: "still scoring"),
    ):
        methods.require_solvable()
        limits = _jammer_limits(methods, worst_case, notes)
        agents = shipped_agents(problem) if shipped else {}
        if taken := ({*lineup(methods), *agents} & set(policies)).intersection(methods.reserved):
            raise InputError(f"the name {taken.pop()!r} belongs to a built-in row: give your policy another")
        everyone = _renamed(agents, policies) | dict(policies)
        guests = {name: _Guest(problem, name, policy) for name, policy in everyone.items()}

        update(advance=1, description="the optimum")
        reference = methods.reference(chosen, seed, episodes)
        baselines = lineup(methods, reference)
        if limits:
            baselines["minimax"] = Baseline(partial(Minimax, peak=limits.peak, mean=limits.mean))
        baselines = _renamed(baselines, policies)
        built = _built(methods, baselines, seed, chosen, notes)
        rules = {name: admit(baselines[name].shown(problem), policy) for name, policy in built.items()}
        rules |= {name: guest.rule for name, guest in guests.items() if guest.rule}
        own_row = _row_name(methods.reference_row(reference), policies)
        informed_row = _row_name(INFORMED, policies)
        costs = _solved_costs(built, own_row, informed_row, reference) if reference else {}

        update(advance=1, description="scoring")
        twins = _twins(built)
        others = {name: rule for name, rule in rules.items() if name not in costs and name not in twins}
        comparison = compare_rules(methods, others, reference, chosen, "auto", seed, episodes)
        costs |= comparison.costs | {name: comparison.costs[twin] for name, twin in twins.items()}
        for name, guest in guests.items():
            if guest.rule is None:
                costs[name] = guest.cost_in_own_environment(reference, chosen, seed, episodes)
        comparison.costs.update(costs)

        flags = {name: guest.flag for name, guest in guests.items()}
        rows = [_row(name, cost, baselines.get(name), flags.get(name, "")) for name, cost in costs.items()]
        rows = [with_parts(row, costs[row.policy], methods.model) for row in rows]
        rows.sort(key=lambda row: row.cost)
        report = Report(
            problem.to_dict(), None, None, None, rows, [], seed, metadata.version("dos-power-env")
        )
        update(advance=1, description="worst cases" if limits else "scoring")
        report = with_worst_cases(report, rules, limits, chosen) if limits else report
        update(advance=1)

    notes = [note for note in dict.fromkeys(notes) if not _belongs_to_a_row(note, rows)]
    if reason := methods.why_no_optimum(chosen, seed):
        notes.insert(0, f"Why {'the gaps are from a bound' if reference else 'there are no gaps'}: {reason}.")
    if shipped and not agents and methods.reserved:
        notes.append(
            "The shipped agents know only the paper's example. `dos-power train` makes one for this."
        )
    report = replace(report, notes=notes + methods.table_notes(), sources=sources_of(problem) or None)
    if reference is None or methods.reference_row(reference) not in ("value-iteration", "index"):
        report = with_differences(report, comparison, informed_row)
    return (
        with_gaps(report, reference, costs, own_row if own_row == informed_row else None)
        if reference
        else report
    )


def require_scorable(problem: Any, policies: Mapping[str, Any]) -> None:
    """Refuse a problem with no finite cost, or a policy that does not fit it. Nothing is solved."""
    with _warnings_noted():
        methods_for(problem).require_solvable()
        for name, policy in policies.items():
            _Guest(problem, name, policy)


def _jammer_limits(
    methods: Methods, worst_case: bool | Mapping[str, float], notes: list[str]
) -> Limits | None:
    if not isinstance(worst_case, Mapping):
        if not checks.flag("worst_case", worst_case):
            return None
        worst_case = {}
    for name in worst_case:
        checks.choice("limit of the worst jammer", name, ("peak", "mean"))
    if reason := methods.why_no_game():
        notes.append(f"There are no worst cases: {reason}.")
        return None
    (loop,) = methods.model.loop_models
    return Limits.checked(loop, worst_case.get("peak"), worst_case.get("mean"), None)


def _solved_costs(
    built: Mapping[str, Any], own_row: str, informed_row: str, reference: Reference
) -> dict[str, Cost]:
    """The rows whose solver has found their cost. A policy that only leans on a bound must be scored."""
    costs = {informed_row: built[informed_row].solution.cost} if informed_row in built else {}
    if own_row == informed_row or reference.name != LOWER_BOUND:
        costs[own_row] = reference.cost
    return {name: reference.with_gap(cost) for name, cost in costs.items()}


def _twins(built: Mapping[str, Any]) -> dict[str, str]:
    """Each tuned rule whose best power is p_max, and the row that it therefore repeats."""
    pairs = {f"{name}-tuned": name for name in built if f"{name}-tuned" in built}
    return {tuned: name for tuned, name in pairs.items() if (built[tuned].power == built[name].power).all()}


def _row_name(name: str, policies: Mapping[str, Any]) -> str:
    """A built-in row yields its name to a user's policy."""
    return f"{name} (built-in)" if name in policies else name


def _renamed(built_in: dict[str, Any], policies: Mapping[str, Any]) -> dict[str, Any]:
    return {_row_name(name, policies): row for name, row in built_in.items()}


class _Guest:
    """A policy that is no baseline. It has a `rule`, or else acts in an environment of its own."""

    def __init__(self, scenario: Any, name: str, policy: Any) -> None:
        self._name = name
        self.rule: Rule | None = None
        with _warnings_noted() as notes, self._named_in_errors():
            self._policy = policy.for_scenario(scenario) if hasattr(policy, "for_scenario") else policy
            if not isinstance(self._policy, tuple):
                self.rule = admit(scenario, self._policy)
            elif len(self._policy) != 2:
                raise InputError("an agent in its own environment must be given as the pair (env, agent)")
            elif (own := problem_of(self._policy[0])[0]) != scenario:
                raise InputError(f"its environment holds another scenario than this benchmark: {own}")
        self.flag = "; ".join(dict.fromkeys(notes))

    def cost_in_own_environment(
        self, reference: Reference | None, accuracy: Accuracy, seed: int, episodes: int | None
    ) -> Cost:
        env, agent = self._policy
        with self._named_in_errors():
            return score_in(env, agent, reference, accuracy, seed, episodes or _ROLLOUT_EPISODES)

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
    methods: Methods, baselines: dict[str, Baseline], seed: int, accuracy: Accuracy, notes: list[str]
) -> dict[str, Any]:
    built = {}
    for name, baseline in baselines.items():
        try:
            with _warnings_noted() as found:
                built[name] = baseline.policy(methods.problem, seed, accuracy)
        except (InputError, ConvergenceError) as error:
            if not baseline.planned_on and name in methods.reserved:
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
        paired_error=cost.gap.error if cost.gap and cost.reference in (FITTED_POLICY, INDEX_POLICY) else None,
        ordinary_cost=cost.ordinary.value if cost.ordinary else None,
        ordinary_error=cost.ordinary.error if cost.ordinary else None,
    )
