"""The CE controller, the analytic and optimal schedulers, and the cost of any policy."""

from dos_power_baselines.core.cost import ConvergenceError, Cost, Estimate
from dos_power_baselines.policies.controller import CEController
from dos_power_baselines.policies.minimax import Minimax
from dos_power_baselines.policies.network import (
    LargestErrorFirst,
    OldestFirst,
    PeriodicSchedule,
    RandomAssignment,
    RoundRobin,
    WhittlePolicy,
)
from dos_power_baselines.policies.optimum import (
    IndexPolicy,
    InformedValueIteration,
    ValueIteration,
    lower_bound,
)
from dos_power_baselines.policies.rules import BestAge, BestThreshold
from dos_power_baselines.policies.schedulers import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
    theorem2_bound,
)
from dos_power_baselines.scoring.budget import price_for_budget
from dos_power_baselines.scoring.compare import Comparison, compare, expected_cost
from dos_power_baselines.scoring.planning import approximate
from dos_power_baselines.scoring.rollout import rollout_cost
from dos_power_baselines.scoring.simulate import Trajectories, simulate
from dos_power_baselines.scoring.worst import WorstJammer, exploitability, worst_case
from dos_power_baselines.user_agents.predictors import as_predictor, from_predictor

__all__ = [
    "BestAge",
    "BestThreshold",
    "CEController",
    "Comparison",
    "ConstantDropRate",
    "ConstantPower",
    "ConvergenceError",
    "Cost",
    "Estimate",
    "Greedy",
    "IndexPolicy",
    "InformedValueIteration",
    "LargestErrorFirst",
    "MaxPower",
    "MeanAttackGreedy",
    "Minimax",
    "OldestFirst",
    "PeriodicSchedule",
    "RandomAssignment",
    "RoundRobin",
    "Trajectories",
    "ValueIteration",
    "WhittlePolicy",
    "WorstJammer",
    "approximate",
    "as_predictor",
    "compare",
    "expected_cost",
    "exploitability",
    "from_predictor",
    "lower_bound",
    "price_for_budget",
    "rollout_cost",
    "simulate",
    "theorem2_bound",
    "worst_case",
]
