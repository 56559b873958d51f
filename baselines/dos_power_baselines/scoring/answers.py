"""The answer key of a scenario, solved once and kept."""

from functools import lru_cache

from dos_power_baselines._lib import InputError
from dos_power_baselines.core.cost import ConvergenceError
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.core.laws import has_known_optimum
from dos_power_baselines.core.stability import require_enough_power
from dos_power_baselines.policies.informed import InformedValueIteration
from dos_power_baselines.policies.optimum import ValueIteration
from dos_power_env import Scenario


def answer_key(scenario: Scenario) -> AnswerKey | None:
    """The optimum's key, or that of a lower bound on it. None where neither is known."""
    found = _key_or_reason(scenario)
    return found if isinstance(found, AnswerKey) else None


def why_no_key(scenario: Scenario) -> str:
    found = _key_or_reason(scenario)
    return found if isinstance(found, str) else ""


@lru_cache(maxsize=8)
def _key_or_reason(scenario: Scenario) -> AnswerKey | str:
    require_enough_power(scenario.error_model)
    if has_known_optimum(scenario.error_model):
        return ValueIteration(scenario).key
    try:
        return InformedValueIteration(scenario).key
    except (InputError, ConvergenceError) as error:
        return str(error)
