"""The answer key of a scenario, solved once and kept."""

from functools import lru_cache

from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.core.laws import has_known_optimum
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.policies.optimum import ValueIteration
from dos_power_env import Scenario


@lru_cache(maxsize=8)
def answer_key(scenario: Scenario) -> AnswerKey | None:
    """None where no optimum is known."""
    require_enough_power(scenario.error_model)
    return ValueIteration(scenario).key if has_known_optimum(scenario.error_model) else None
