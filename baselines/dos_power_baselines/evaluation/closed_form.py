"""The cost of a policy that ignores the error and the clock.

With drop rate q_i in mode i of the attack, and π(k) the law of the mode at step k, the discounted second
moments S_i = Σ γᵏ E[e eᵀ; mode i] solve

    S_j = π_j(0) X₀ + Σ_{k≥1} γᵏ π_j(k) W + γ Σ_i T_ij q_i A S_i Aᵀ

and J = λ p̄/(1−γ) + Σ_i q_i tr(M S_i). With one mode this is the Lyapunov equation of the paper's Theorem 2,
in its dual form. A finite horizon runs the same recursion forward.
"""

import math
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import ConvergenceError, Cost, make_cost, rates_from, with_rates
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import SideProcess, attack_law, occupancy
from dos_power_baselines.core.stability import excited, lasting_growth, persistence
from dos_power_env.model import ErrorModel

# The coupled equations are solved directly up to this many unknowns, and by GMRES beyond.
_SOLVED_DIRECTLY = 256
# A second quadrature rule has this many panels. The disagreement of the two rules is the error.
_COARSE_PANELS = 24


def closed_form_cost(rule: Rule) -> Cost:
    model = rule.model
    sums = closed_form_sums(rule, attack_law(model))
    errors = np.zeros(3)
    if math.isfinite(sums[0]):
        coarse_sums = closed_form_sums(rule, attack_law(model, panels=_COARSE_PANELS))
        errors = np.abs(sums - coarse_sums) + 1e-10 * sums
    return with_rates(make_cost(model, sums[0], errors[0], "closed-form"), *rates_from(model, sums, errors))


def state_rates(rule: Rule, law: SideProcess) -> tuple[Array, Array]:
    """The mean power and the mean drop probability in each state of the attack."""
    power, q = rule.mean_response(law, np.zeros((rule.model.states, 1)), 0)
    return power[:, 0], q[:, 0]


def closed_form_sums(rule: Rule, law: SideProcess) -> Array:
    """J, and the sums of the power and of the drop probability with the same weights on the steps."""
    model = rule.model
    power, q = state_rates(rule, law)
    sent, drops = occupancy(law, model.criterion) @ np.column_stack([power, q])
    moments = _Moments(model, law, q)
    error_cost = moments.finite_cost(model.horizon) if model.horizon else moments.stationary_cost()
    return np.array([model.lam * sent + error_cost, sent, drops])


def mean_loss(model: ErrorModel, moments: Array, step: int) -> float:
    """tr(M S), the mean of eᵀMe for errors whose second moments in the excited coordinates are S."""
    loss = model.loss[step] @ excited(model).basis
    return float(np.sum(loss @ moments * loss))


class _Moments:
    """The recursion of the second moments, which are arrays [modes, states, states]."""

    def __init__(self, model: ErrorModel, chain: SideProcess, q: Array) -> None:
        self.model = model
        self.chain = chain
        self.q = q
        self.space = excited(model)
        self.first = chain.start[:, None, None]
        # Entry [j, i] is γ T_ij q_i.
        self.lost = model.gamma * (q[:, None] * chain.transition).T

    def after_a_loss(self, moments: Array) -> Array:
        """γ Σ_i T_ij q_i A S_i Aᵀ for each mode j."""
        return np.tensordot(self.lost, self.space.A @ moments @ self.space.A.T, 1)

    def error_cost(self, moments: Array, step: int) -> float:
        """Σ_i q_i tr(M S_i)."""
        return mean_loss(self.model, np.tensordot(self.q, moments, 1), step)

    def finite_cost(self, horizon: int) -> float:
        """The part of J that lost packets cause, up to a horizon. It is infinite if it overflows."""
        total = 0.0
        moments = self.first * self.space.X0
        law = self.first
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(horizon):
                total += self.error_cost(moments, step)
                law = self.model.gamma * np.tensordot(self.chain.transition.T, law, 1)
                moments = self.after_a_loss(moments) + law * self.space.W
        return total if math.isfinite(total) else math.inf

    def stationary_cost(self) -> float:
        """The part of J that lost packets cause, with no horizon. It is infinite if γ q ρ² ≥ 1."""
        # scipy answers an unstable Lyapunov equation with a negative number, so this test must come first.
        if lasting_growth(self.model) * persistence(self.chain, self.q) >= 1 - 1e-12:
            return math.inf
        first = self.model.criterion.start_weight * self.first
        later = occupancy(self.chain, self.model.criterion)[:, None, None] - first
        source = first * self.space.X0 + later * self.space.W
        if self.chain.size > 1:
            return self.error_cost(self._solve_coupled(source), 0)
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            moments = scipy.linalg.solve_discrete_lyapunov(
                np.sqrt(self.lost.item()) * self.space.A, source[0]
            )
        return self.error_cost(moments[None], 0)

    def _solve_coupled(self, source: Array) -> Array:
        """Solve S = source + `after_a_loss`(S)."""
        if source.size <= _SOLVED_DIRECTLY:
            step = np.kron(self.lost, np.kron(self.space.A, self.space.A))
            return np.linalg.solve(np.eye(source.size) - step, source.ravel()).reshape(source.shape)
        operator = scipy.sparse.linalg.LinearOperator(
            (source.size, source.size),
            lambda flat: flat - self.after_a_loss(flat.reshape(source.shape)).ravel(),
            dtype=float,
        )
        flat, failed = scipy.sparse.linalg.gmres(
            operator, source.ravel(), rtol=1e-10, restart=100, maxiter=50
        )
        if failed:
            raise ConvergenceError(
                "the coupled Lyapunov equations did not converge: the loop is barely stable"
            )
        return flat.reshape(source.shape)
