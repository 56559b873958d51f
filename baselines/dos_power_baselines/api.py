"""What the agents and the benchmark need of this package, beyond its public names. Users need none of it."""

from dos_power_baselines.core.accuracy import STANDARD, Accuracy, accuracy_named
from dos_power_baselines.core.cost import (
    FITTED_POLICY,
    INDEX_POLICY,
    LOWER_BOUND,
    OPTIMUM,
    gap_to_optimum,
    has_finding,
    has_other_starts,
    percent,
)
from dos_power_baselines.core.findings import Kind, named_loops
from dos_power_baselines.core.intervals import mean_with_error, t_half_width
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Policy, Rule
from dos_power_baselines.core.side import attack_law
from dos_power_baselines.core.stability import enough_power, excited, growth_per_loss, persistence_at
from dos_power_baselines.evaluation.closed_form import closed_form_cost, closed_form_sums
from dos_power_baselines.evaluation.replay import worst_burst
from dos_power_baselines.games.limits import Limits
from dos_power_baselines.methods import Methods, methods_for
from dos_power_baselines.methods.loop import INFORMED, grid_cost
from dos_power_baselines.network.references import IndexReference
from dos_power_baselines.network.starvation import can_starve
from dos_power_baselines.sampling.episodes import play
from dos_power_baselines.scoring.as_policy import cost_as_policy
from dos_power_baselines.scoring.compare import compare_rules
from dos_power_baselines.scoring.lineup import BASELINES, Baseline, lineup
from dos_power_baselines.scoring.rollout import score_in
from dos_power_baselines.scoring.worst import worst_case_of
from dos_power_baselines.user_agents.actor import is_policy
from dos_power_baselines.user_agents.admission import admit, named
from dos_power_baselines.user_agents.normalisation import was_normalised

__all__ = [
    "BASELINES",
    "FITTED_POLICY",
    "INDEX_POLICY",
    "INFORMED",
    "LOWER_BOUND",
    "OPTIMUM",
    "STANDARD",
    "Accuracy",
    "Baseline",
    "IndexReference",
    "Kind",
    "Limits",
    "Methods",
    "Policy",
    "Reference",
    "Rule",
    "accuracy_named",
    "admit",
    "attack_law",
    "can_starve",
    "closed_form_cost",
    "closed_form_sums",
    "compare_rules",
    "cost_as_policy",
    "enough_power",
    "excited",
    "gap_to_optimum",
    "grid_cost",
    "growth_per_loss",
    "has_finding",
    "has_other_starts",
    "is_policy",
    "lineup",
    "mean_with_error",
    "methods_for",
    "named",
    "named_loops",
    "percent",
    "persistence_at",
    "play",
    "score_in",
    "t_half_width",
    "was_normalised",
    "worst_burst",
    "worst_case_of",
]
