"""The experiments of the paper's simulation section, as rows of numbers.

They use its example, its stationary gains, and its 100 steps. Its "total cost" is Σ γᵏ (eᵀΣe + λp), which is
J plus the cost that the error has even when every packet arrives.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dos_power_baselines import (
    CEController,
    ConstantPower,
    Greedy,
    Trajectories,
    ValueIteration,
    expected_cost,
    simulate,
)
from dos_power_baselines.core.intervals import mean_with_error
from dos_power_baselines.core.scheduler import Policy
from dos_power_baselines.scoring.lineup import BASELINES
from dos_power_benchmark._lib import Array
from dos_power_env import Scenario

Rows = Iterator[dict[str, Any]]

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
_TRADE_OFF_LAMS = (0.0005, 0.0015, 0.005, 0.015, 0.04, 0.1)  # they span the paper's powers of 0.4 to 1.8
_TRADE_OFF_POWERS = (0.4, 0.6, 0.9, 1.2, 1.5, 1.8)
_MAP_EDGE, _MAP_NODES = 0.3, 121
ROWS = 3 * len(_TRADE_OFF_LAMS) + len(_TRADE_OFF_POWERS) + len(LAMS) * (len(BASELINES) + 3 * len(LAWS))


def single_runs(seed: int) -> dict[str, Trajectories]:
    s = Scenario()
    return {name: simulate(s, BASELINES[name](s), seed=seed) for name in ("greedy", "value-iteration")}


def _error_costs(run: Trajectories, weight: Array) -> Array:
    e = (run.state - run.estimate)[:, :-1]
    return np.einsum("lki,lki->lk", e @ weight, e)


def _mean(name: str, samples: Array) -> dict[str, float]:
    value, error = mean_with_error(samples)
    return {name: value, f"{name}_error": error}


def trade_off(trials: int, seed: int) -> Rows:
    """Undiscounted means over time of eᵀAᵀΣAe and of the power."""
    base = Scenario()
    weight = base.A.T @ CEController(base).Sigma @ base.A
    cases: list[tuple[str, float | None, Policy]] = [
        (name, lam, BASELINES[name](base.replace(lam=lam)))
        for name in ("value-iteration", "greedy", "mean-attack-greedy")
        for lam in _TRADE_OFF_LAMS
    ]
    cases += [("constant-power", None, ConstantPower(base, power)) for power in _TRADE_OFF_POWERS]
    for name, lam, policy in cases:
        run = simulate(base, policy, episodes=trials, seed=seed)
        means = _mean("power", run.power.mean(axis=1)) | _mean("mse", _error_costs(run, weight).mean(axis=1))
        yield {"policy": name, "lam": lam} | means | {"method": f"mean of {trials} trials"}


def _total_cost(s: Scenario, name: str, trials: int | None, seed: int) -> dict[str, Any]:
    policy = BASELINES[name](s)
    cost = policy.cost if isinstance(policy, ValueIteration) else expected_cost(s, policy)
    exact = cost.value + s.error_model.offset - s.plant.control_cost
    row = {
        "policy": name,
        "lam": s.lam,
        "exact": exact,
        "exact_error": cost.error,
        "exact_method": cost.method,
    }
    if trials is None:
        return row
    run = simulate(s, policy, episodes=trials, seed=seed)
    stages = _error_costs(run, CEController(s).Sigma) + s.lam * run.power
    totals = stages @ s.gamma ** np.arange(stages.shape[1])
    spread = {"empirical_std": float(totals.std(ddof=1)), "empirical_method": f"mean of {trials} trials"}
    return row | _mean("empirical", totals) | spread


def total_costs(trials: int, seed: int) -> Rows:
    for name in BASELINES:
        for lam in LAMS:
            yield _total_cost(Scenario(lam=lam), name, trials, seed)


def attack_laws(trials: int, seed: int) -> Rows:
    """Greedy is simulated, as in the paper. The best constant drop rate is Theorem 2's bound."""
    for label, law in LAWS.items():
        for lam in LAMS:
            s = Scenario(lam=lam, attack=law)
            for name in ("greedy", "constant-drop-rate", "value-iteration"):
                row = _total_cost(s, name, trials if name == "greedy" else None, seed)
                yield {"attack": label, "attack_mean": round(s.attack.mean, 6)} | row


def power_map() -> Rows:
    s, axis = Scenario(), np.linspace(-_MAP_EDGE, _MAP_EDGE, _MAP_NODES).round(6)
    e = np.stack([x.ravel() for x in np.meshgrid(axis, axis)], axis=1)
    attack = np.full(len(e), s.attack.mean)
    for row in np.column_stack([e, attack, Greedy(s)(e, attack), ValueIteration(s)(e, attack)]).tolist():
        yield dict(zip(("e_1", "e_2", "attack", "greedy", "value-iteration"), row, strict=True))


def greedy_statistics(trials: int, seed: int) -> Rows:
    """Means over many trials of what the paper reads off a single one."""
    for lam in (LAMS[0], LAMS[-1]):
        s = Scenario(lam=lam)
        run = simulate(s, Greedy(s), episodes=trials, seed=seed)
        strong = run.attack > s.attack.mean
        quantities = {
            "squared state": np.sum(run.state**2, axis=2).mean(axis=1),
            "squared error": np.sum((run.state - run.estimate) ** 2, axis=2).mean(axis=1),
        }
        for side, steps in (("below", ~strong), ("above", strong)):
            for name, values in (("power", run.power), ("drop rate", run.drop_probability)):
                quantities[f"{name}, attack {side} its mean"] = np.mean(values, axis=1, where=steps)
        for name, samples in quantities.items():
            yield (
                {"quantity": name, "lam": lam}
                | _mean("value", samples)
                | {"method": f"mean of {trials} trials"}
            )
