"""The cost of a policy that ignores the error and the clock.

With drop rate q_i in mode i of the attack, the discounted second moments S_i = Σ γᵏ E[e eᵀ; mode i] solve

    S_j = π_j (X₀ + γ/(1−γ) W) + γ Σ_i T_ij q_i A S_i Aᵀ

and J = λ p̄/(1−γ) + γ Σ_i q_i tr(AᵀΣA S_i). With one mode this is the Lyapunov equation of the paper's
Theorem 2, in its dual form. A finite horizon runs the same recursion forward.
"""

import math
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from dos_power_baselines._cost import ConvergenceError, Cost, duration, make_cost
from dos_power_baselines._policy import Policy
from dos_power_baselines._price import law_of
from dos_power_baselines._stability import excited, mean_response, persistence
from dos_power_env import Scenario
from dos_power_env._attacks import Chain
from dos_power_env._checks import Array


def closed_form_cost(s: Scenario, policy: Policy) -> Cost:
    value, power, drops = closed_form_sums(s, policy, law_of(s))
    error = 0.0
    if math.isfinite(value):
        error = abs(value - closed_form_sums(s, policy, law_of(s, panels=24))[0]) + 1e-10 * value
    return make_cost(s, value, error, "closed-form", power, drops)


def mode_rates(s: Scenario, policy: Policy, chain: Chain) -> tuple[Array, Array]:
    power, q = mean_response(s, policy, chain, np.zeros((s.states, 1)), 0)
    return power[:, 0], q[:, 0]


def closed_form_sums(s: Scenario, policy: Policy, chain: Chain) -> tuple[float, float, float]:
    """J, and the discounted sums of the power and of the drop probability."""
    power, q = mode_rates(s, policy, chain)
    sent, drops = duration(s) * float(chain.stationary @ power), duration(s) * float(chain.stationary @ q)
    return s.lam * sent + _error_cost(s, chain, q), sent, drops


def _error_cost(s: Scenario, chain: Chain, q: Array) -> float:
    space = excited(s)
    A, law = space.A, chain.stationary[:, None, None]
    lost = s.gamma * (q[:, None] * chain.transition).T

    def carried(moments: Array) -> Array:
        return np.tensordot(lost, A @ moments @ A.T, 1)

    def charged(moments: Array, step: int) -> float:
        loss = s._gains.loss[step] @ space.basis
        return float(np.sum(loss @ np.tensordot(q, moments, 1) * loss))

    if s.horizon is not None:
        total, moments = 0.0, law * space.X0
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(s.horizon):
                total += charged(moments, k)
                moments = carried(moments) + s.gamma ** (k + 1) * law * space.W
        return total if math.isfinite(total) else math.inf

    # scipy answers an unstable Lyapunov equation with a negative number, so this test must come first.
    if s.gamma * persistence(chain, q) * space.radius**2 >= 1:
        return math.inf
    source = law * (space.X0 + s.gamma / (1 - s.gamma) * space.W)
    if len(q) == 1:
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            return charged(scipy.linalg.solve_discrete_lyapunov(np.sqrt(lost[0, 0]) * A, source[0])[None], 0)
    operator = scipy.sparse.linalg.LinearOperator(
        (source.size,) * 2, lambda x: x - carried(x.reshape(source.shape)).ravel(), dtype=float
    )
    moments, failed = scipy.sparse.linalg.gmres(operator, source.ravel(), rtol=1e-10, restart=100, maxiter=50)
    if failed:
        raise ConvergenceError("the coupled Lyapunov equations did not converge: the loop is barely stable")
    return charged(moments.reshape(source.shape), 0)
