"""The CE controller, the analytic and optimal schedulers, and the cost of any policy."""

from dos_power_baselines._controller import CEController
from dos_power_baselines._cost import ConvergenceError, Cost, Estimate
from dos_power_baselines._evaluate import Comparison, compare, expected_cost
from dos_power_baselines._planning import approximate
from dos_power_baselines._policy import as_predictor, from_predictor
from dos_power_baselines._schedulers import (
    ConstantDropRate,
    ConstantPower,
    Greedy,
    MaxPower,
    MeanAttackGreedy,
    theorem2_bound,
)
from dos_power_baselines._simulate import Trajectories, simulate
from dos_power_baselines._value_iteration import ValueIteration, lower_bound

__all__ = [
    "CEController",
    "Comparison",
    "ConstantDropRate",
    "ConstantPower",
    "ConvergenceError",
    "Cost",
    "Estimate",
    "Greedy",
    "MaxPower",
    "MeanAttackGreedy",
    "Trajectories",
    "ValueIteration",
    "approximate",
    "as_predictor",
    "compare",
    "expected_cost",
    "from_predictor",
    "lower_bound",
    "simulate",
    "theorem2_bound",
]
