"""Quadrature rules for an i.i.d. or Markov attack."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dos_power_baselines._lib import Array, InputError
from dos_power_env.model import Chain, ErrorModel

_FEW_LEVELS = 64


def has_known_optimum(model: ErrorModel) -> bool:
    """Whether the attack is i.i.d., or Markov and seen. Value iteration then gives the optimum."""
    chain = model.attack.chain()
    return chain is not None and (model.observe_attack or chain.modes == 1)


def law_of(model: ErrorModel, panels: int = 64) -> Chain:
    chain = model.attack.chain(panels)
    if chain is None:
        raise InputError(
            f"a {model.attack.kind} attack is neither i.i.d. nor Markov, so no optimum is known for it "
            "by this method. Try InformedValueIteration, or plan on approximate(scenario) and score the "
            "policy on the scenario itself"
        )
    return chain


def has_few_levels(model: ErrorModel) -> bool:
    return law_of(model).levels.shape[1] <= _FEW_LEVELS


def law_for_policies(model: ErrorModel, nodes: int) -> Chain:
    """A policy may test for a level exactly, so it is asked at the true levels where those are few."""
    return law_of(model) if has_few_levels(model) else condensed_law(model, nodes)


def condensed_law(model: ErrorModel, nodes: int) -> Chain:
    """The attack's law with at most this many nodes: Gauss's rule in log(a + σ²)."""
    chain, noise_power = law_of(model), model.channel.radio.noise_power
    if chain.levels.shape[1] <= nodes or chain.modes > 1:
        return chain
    points, weights = _gauss_rule(np.log1p(chain.levels[0] / noise_power), chain.weights[0], nodes)
    return chain._replace(levels=noise_power * np.expm1(points)[None], weights=weights[None])


def _gauss_rule(x: Array, weights: Array, nodes: int) -> tuple[Array, Array]:
    """Golub and Welsch: the rule is the spectrum of the matrix that the Lanczos recurrence gives."""
    basis, diagonal, off_diagonal = [np.sqrt(weights)], [], []
    while True:
        diagonal.append(basis[-1] @ (x * basis[-1]))
        residual, known = x * basis[-1], np.array(basis)
        for _ in range(2):  # one pass of Gram–Schmidt loses orthogonality
            residual = residual - known.T @ (known @ residual)
        norm = np.linalg.norm(residual)
        if len(basis) == nodes or norm <= 1e-9 * x.max():
            break
        off_diagonal.append(norm)
        basis.append(residual / norm)
    if not off_diagonal:
        return np.clip(diagonal, x.min(), x.max()), np.ones(1)
    points, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    return points.clip(x.min(), x.max()), vectors[0] ** 2


def attack_ignores_policy(model: ErrorModel) -> bool:
    """Whether it is i.i.d., Markov or replayed. Such an attack also starts from its long-run law."""
    return model.attack.chain() is not None or model.attack.replayed_powers() is not None
