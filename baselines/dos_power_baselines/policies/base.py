"""What our policies of the model's state have in common, on a single loop or a network."""

from abc import ABC, abstractmethod
from typing import Any

from dos_power_baselines._lib import Array
from dos_power_baselines.core.arguments import state_from
from dos_power_env.model import State
from dos_power_env.network import AnyModel, load_problem


class StatePolicy(ABC):
    """The evaluators give it the model's state, and users call it as they call any policy."""

    can_starve = False  # If it cannot, it sends p_max whenever a loop's loss is the largest and huge.
    _reads_age = False

    def __init__(self, problem: Any) -> None:
        self.scenario = self.network = load_problem(problem)

    @property
    def _model(self) -> AnyModel:
        return self.scenario.model

    @property
    def _asks_for(self) -> list[str]:
        return ["age"] if self._reads_age or not self._model.sees_errors else []

    @abstractmethod
    def send(self, state: State, step: int) -> Array:
        """The powers in the model's own state, with their lanes last."""

    def __call__(self, e: Any, a: Any, step: int = 0, age: Any = None) -> Array:
        return self.send(state_from(self._model, e, a, step, age, self._reads_age), step).T
