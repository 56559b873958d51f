"""From whatever a user passes as a policy to a `Scheduler`, or to a refusal that says what is wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import ordinary_root
from dos_power_baselines.policies.adapters import from_predictor
from dos_power_env import Scenario
from dos_power_env.model import gaussian

_ROWS = 8


def named(policies: Any) -> Mapping[str, Any]:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise checks.refusal("policies", 'a dict such as {"mine": policy}', policies)
    return policies


def admit(scenario: Scenario, policy: Any) -> Scheduler:
    """Accept a policy as it is, or an object with `predict` that acts in the default environment."""
    model = scenario.error_model
    if hasattr(policy, "predict") and (not callable(policy) or hasattr(policy, "observation_space")):
        return Scheduler(model, from_predictor(scenario, policy))
    if not callable(policy) or isinstance(policy, type):
        raise checks.refusal(
            "a policy", "a callable (e, a, step) -> power, or an object with predict", policy
        )
    if hasattr(policy, "adapted_to"):  # a saved agent, which knows the scenario that it was trained on
        return Scheduler(model, policy.adapted_to(scenario))
    scheduler = Scheduler(model, policy)
    _require_batched(scheduler)
    return scheduler


def _require_batched(scheduler: Scheduler) -> None:
    """A rule written for one error at a time often runs on a batch too, and would be scored wrongly."""
    model, rng = scheduler.model, np.random.default_rng(0)
    error = gaussian(rng, ordinary_root(model), _ROWS) * np.geomspace(1e-3, 1e3, _ROWS)
    attack, _ = model.attack.start(rng.random(_ROWS))

    def powers(rows: slice) -> Array:
        return scheduler.send_at(error[:, rows], attack[rows], (model.horizon or 0) // 2)

    together, *again = (powers(slice(None)) for _ in range(8))
    if not all(np.array_equal(together, other) for other in again):
        return  # a random policy cannot be checked this way
    in_pairs = np.concatenate([powers(slice(i, i + 2)) for i in range(0, _ROWS, 2)])
    if not np.allclose(together, in_pairs, rtol=1e-2, atol=1e-4 * together.max()):
        raise InputError(
            "a policy gets a batch, e[N, n] and a[N], and must treat each row on its own, but this one's "
            "power depends on the other rows. Write e[:, 0] for e[0], and give axis=1 to norms and sums"
        )
