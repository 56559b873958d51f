"""What the ladder records of one seed on one task."""

from dataclasses import dataclass
from typing import Any

from dos_power_agents.runs.curve import STEP_BUDGET
from dos_power_baselines import Cost, Estimate
from dos_power_baselines.api import INDEX_POLICY, OPTIMUM
from dos_power_env.network import load_problem


@dataclass(frozen=True)
class Score:
    """How good an agent was, after some steps of training.

    Attributes
    ----------
    steps : int
        The environment steps that it had learned from.
    cost, cost_error : float
        Its cost J, which may be `math.inf`, and that figure's error.
    gap, gap_error : float
        J / J* − 1 as a fraction, and its error. That error covers the uncertainty of J* too.
    method : str
        How the cost was found. For a sampled cost, the errors are 95% half-widths.
    note : str
        Warns of a figure that needs care.
    bracket_width : float
        If it is above zero, the gap is from a network's index policy, which may be this much above J*.
    """

    steps: int
    cost: float
    cost_error: float
    gap: float
    gap_error: float
    method: str
    note: str = ""
    bracket_width: float = 0.0


def score_of(steps: int, cost: Cost, gap: Estimate) -> Score:
    width = cost.bracket_width if cost.reference == INDEX_POLICY else 0.0
    return Score(steps, cost.value, cost.error, gap.value, gap.error, cost.method, cost.note, width)


@dataclass(frozen=True)
class Trial:
    """One algorithm, trained on one task with one seed.

    Attributes
    ----------
    task, algorithm : str
    seed : int
    curve : tuple of Score
        The agent's scores in the course of training.
    seconds : float
        The time that training and scoring took.
    recipe : dict or None
        The hyperparameters of a built-in algorithm.
    observations_only : bool or None
        Whether the algorithm read nothing but observations and rewards, or None if it has not said.
    release : str or None
        The release of this package that trained it, if that is known.
    """

    task: str
    algorithm: str
    seed: int
    curve: tuple[Score, ...]
    seconds: float
    recipe: dict[str, Any] | None = None
    observations_only: bool | None = None
    release: str | None = None

    @property
    def within_budget(self) -> Score | None:
        """The last score within 131,072 steps, where algorithms meet on equal terms, if it has one."""
        return next((score for score in reversed(self.curve) if score.steps <= STEP_BUDGET), None)

    @property
    def final(self) -> Score:
        """The last score, which is the one that counts. It need not be the best."""
        return self.curve[-1]

    @property
    def cost(self) -> Cost:
        """The last score as a `Cost`. A ladder does not store the bracket's ends."""
        final = self.final
        model = load_problem(self.task).model
        return Cost(
            final.cost,
            final.cost_error,
            final.method,
            final.cost + model.offset,
            note=final.note,
            gap=Estimate(final.gap, final.gap_error),
            reference=INDEX_POLICY if final.bracket_width else OPTIMUM,
            bracket_width=final.bracket_width,
            average=model.average,
        )

    @property
    def identity(self) -> tuple[str, str, int]:
        """The task, the algorithm and the seed. A report holds one trial for each."""
        return self.task, self.algorithm, self.seed
