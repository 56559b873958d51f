"""The experiments of the paper's simulation section, as rows of numbers.

The experiments use the paper's example, its stationary gains and its 100 steps. The paper's "total cost" is
Σ γᵏ (eᵀΣe + λp), which is J plus the cost that the error has even when every packet arrives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dos_power_baselines import (
    CEController,
    ConstantPower,
    Cost,
    Greedy,
    Trajectories,
    ValueIteration,
    simulate,
)
from dos_power_baselines.api import (
    BASELINES,
    STANDARD,
    Policy,
    Rule,
    closed_form_cost,
    grid_cost,
    mean_with_error,
)
from dos_power_benchmark._lib import Array
from dos_power_benchmark.paper.tabulated import tabulated
from dos_power_benchmark.paper.trials import Trials
from dos_power_env import Scenario
from dos_power_env.envs.ids import EPISODE_STEPS

Row = dict[str, Any]

LAMS = (0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0)
LAWS: dict[str, dict[str, Any]] = {
    "uniform [0, 1]": {"kind": "uniform", "low": 0, "high": 1},
    "Poisson (0.5)": {"kind": "poisson", "mean": 0.5},
    "normal (0.5, 1/12) on [0, 1]": {
        "kind": "truncated_normal",
        "mean": 0.5,
        "std": 1 / 12,
        "low": 0,
        "high": 1,
    },
    "uniform [0, 2]": {"kind": "uniform", "low": 0, "high": 2},
    "Poisson (1)": {"kind": "poisson", "mean": 1},
    "normal (1, 1/3) on [0, 2]": {"kind": "truncated_normal", "mean": 1, "std": 1 / 3, "low": 0, "high": 2},
}
POLICIES = (
    "value-iteration",
    "greedy",
    "mean-attack-greedy",
    "mean-attack-greedy-q",
    "constant-power",
    "constant-drop-rate",
    "max-power",
)
# These values of λ give mean powers that span the paper's range of 0.4 to 1.8.
_TRADE_OFF_LAMS = (0.0005, 0.0015, 0.005, 0.015, 0.04, 0.1)
_TRADE_OFF_POWERS = (0.4, 0.6, 0.9, 1.2, 1.5, 1.8)
_TRADE_OFF_POLICIES = ("value-iteration", "greedy", "mean-attack-greedy")
_POLICIES_UNDER_EACH_LAW = ("greedy", "constant-drop-rate", "value-iteration")
# The power map covers each component of the error out to this size, with this many nodes along each axis.
_MAP_EDGE = 0.3
_MAP_NODES = 121


def single_runs(seed: int) -> dict[str, Trajectories]:
    """Figures 1 and 2: one episode of the whole loop, under greedy and under the optimum."""
    s = Scenario()
    return {name: simulate(s, BASELINES[name](s), seed=seed) for name in ("greedy", "value-iteration")}


class Experiments:
    """The experiments that need many trials. `advance` is called after each of their `size` rows."""

    def __init__(self, trials: Trials, advance: Callable[[], None]) -> None:
        self._trials = trials
        self._advance = advance
        # Results are kept by scenario and policy, since Figures 4 and 5 share those for the paper's attack.
        self._exact: dict[tuple[Scenario, str], Row] = {}
        self._empirical: dict[tuple[Scenario, str], Row] = {}

    @staticmethod
    def size() -> int:
        trade_off = len(_TRADE_OFF_POLICIES) * len(_TRADE_OFF_LAMS) + len(_TRADE_OFF_POWERS)
        return trade_off + len(LAMS) * (len(POLICIES) + len(LAWS) * len(_POLICIES_UNDER_EACH_LAW))

    def trade_off(self) -> list[Row]:
        """Figure 3: undiscounted means over time of eᵀAᵀΣAe and of the power. λ does not enter those."""
        base = Scenario()
        rows = []
        for name in _TRADE_OFF_POLICIES:
            for lam in _TRADE_OFF_LAMS:
                s = base.replace(lam=lam)
                policy = tabulated(s, name, BASELINES[name](s))
                rows.append({"policy": name, "lam": lam} | self._time_averages(base, policy))
        for power in _TRADE_OFF_POWERS:
            policy = ConstantPower(base, power)
            rows.append({"policy": "constant-power", "lam": None} | self._time_averages(base, policy))
        return rows

    def total_costs(self) -> list[Row]:
        """Figure 4: the total cost of each baseline at each λ, exact and over the trials."""
        rows = []
        for lam in LAMS:  # λ is the outer loop, so that the policies of one scenario share its grids.
            s = Scenario(lam=lam)
            rows += [self._cost_row(s, name, sampled=True) for name in POLICIES]
        return sorted(rows, key=lambda row: POLICIES.index(row["policy"]))

    def attack_laws(self) -> list[Row]:
        """Figure 5. Greedy is sampled, as in the paper. The best constant drop rate is Theorem 2's bound."""
        rows = []
        for label, law in LAWS.items():
            for lam in LAMS:
                s = Scenario(lam=lam, attack=law)
                attack = {"attack": label, "attack_mean": round(s.attack.mean, 6)}
                for name in _POLICIES_UNDER_EACH_LAW:
                    rows.append(attack | self._cost_row(s, name, sampled=name == "greedy"))
        return rows

    def _time_averages(self, s: Scenario, policy: Policy) -> Row:
        weight = s.A.T @ CEController(s).Sigma @ s.A
        sums = self._trials.sums(s, policy, weight, gamma=1)
        self._advance()
        return (
            _mean("power", sums.power / EPISODE_STEPS)
            | _mean("mse", sums.error_cost / EPISODE_STEPS)
            | {"method": self._trials.method}
        )

    def _cost_row(self, s: Scenario, name: str, sampled: bool) -> Row:
        key = s, name
        if key not in self._exact or (sampled and key not in self._empirical):
            policy = BASELINES[name](s)
            self._exact[key] = _exact_total(s, policy)
            if sampled:
                self._empirical[key] = self._sampled_total(s, tabulated(s, name, policy))
        self._advance()
        row = {"policy": name, "lam": s.lam} | self._exact[key]
        return row | self._empirical[key] if sampled else row

    def _sampled_total(self, s: Scenario, policy: Policy) -> Row:
        sums = self._trials.sums(s, policy, CEController(s).Sigma, s.gamma)
        totals = sums.error_cost + s.lam * sums.power
        spread = {"empirical_std": float(totals.std(ddof=1)), "empirical_method": self._trials.method}
        return _mean("empirical", totals) | spread


def _mean(name: str, samples: Array) -> dict[str, float]:
    value, error = mean_with_error(samples)
    return {name: value, f"{name}_error": error}


def _exact_total(s: Scenario, policy: Policy) -> Row:
    """The paper's total cost, which is Ψ minus the controller's own cost, as columns of a row."""
    cost = _exact_cost(s, policy)
    total = cost.value + s.error_model.offset - s.plant.control_cost
    return {"exact": total, "exact_error": cost.error, "exact_method": cost.method}


def _exact_cost(s: Scenario, policy: Policy) -> Cost:
    """What `expected_cost` gives, without its probes for jumps and divergence, which the baselines pass."""
    if isinstance(policy, ValueIteration):
        return policy.cost
    rule = Rule(s.error_model, policy)
    return closed_form_cost(rule) if rule.ignores_error else grid_cost(rule, STANDARD)


def power_map() -> list[Row]:
    """The power of greedy and of the optimum on a square of errors, at the mean attack."""
    s = Scenario()
    axis = np.linspace(-_MAP_EDGE, _MAP_EDGE, _MAP_NODES).round(6)
    e = np.column_stack([coordinate.ravel() for coordinate in np.meshgrid(axis, axis)])
    attack = np.full(len(e), s.attack.mean)
    table = np.column_stack([e, attack, Greedy(s)(e, attack), ValueIteration(s)(e, attack)])
    names = "e_1", "e_2", "attack", "greedy", "value-iteration"
    return [dict(zip(names, values, strict=True)) for values in table.tolist()]


def greedy_statistics(trials: Trials) -> list[Row]:
    """Means over many trials of what the paper reads off a single trial, from runs of the whole loop."""
    rows = []
    for lam in (min(LAMS), max(LAMS)):
        s = Scenario(lam=lam)
        run = simulate(s, Greedy(s), episodes=trials.count, seed=trials.seed)
        for name, samples in _time_averages_of_the_loop(run, s.attack.mean).items():
            rows.append({"quantity": name, "lam": lam} | _mean("value", samples) | {"method": trials.method})
    return rows


def _time_averages_of_the_loop(run: Trajectories, mean_attack: float) -> dict[str, Array]:
    averages = {
        "squared state": np.sum(run.state**2, axis=2).mean(axis=1),
        "squared error": np.sum((run.state - run.estimate) ** 2, axis=2).mean(axis=1),
    }
    strong = run.attack > mean_attack
    for side, steps in (("below", ~strong), ("above", strong)):
        for name, values in (("power", run.power), ("drop rate", run.drop_probability)):
            averages[f"{name}, attack {side} its mean"] = np.mean(values, axis=1, where=steps)
    return averages
