"""The ages of the last delivery, as a space for the Bellman step.

For a rule that does not see the error, the error after j losses in a row has a known covariance,
C_j = A C_{j−1} Aᵀ + W, so its loss tr(M C_j) takes the place of eᵀMe. That is exact in any number of states.
The first streak of losses starts from X0, and has prices of its own.

The two *kinds of streak* are those that begin at a delivery, and the one that begins at the first error.
"""

from collections.abc import Iterator

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.stability import excited
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.streaks import Streaks
from dos_power_env.model import ErrorModel

# These numbers of ages are followed in turn, until the cost stops changing.
DEPTHS = (32, 64, 128, 256, 512, 1_024, 2_048, 4_096)
# A covariance stops growing at this size, so that it cannot overflow.
_LARGEST = 1e200
# A figure is refused if the ages that were left out may hold more than this share of it.
_LARGEST_ERROR = 0.01


def _covariances(model: ErrorModel, ages: int) -> Iterator[Array]:
    """C_j in both kinds of streak, at each age."""
    space = excited(model)
    covariances = np.array([space.W, space.X0 if model.criterion.start_weight else space.W])
    for _ in range(ages):
        yield covariances
        grows = np.abs(covariances).max(axis=(1, 2)) < _LARGEST
        covariances = covariances.copy()
        covariances[grows] = space.A @ covariances[grows] @ space.A.T + space.W


def age_streaks(model: ErrorModel, ages: int) -> Streaks:
    """The losses are tr(M C_j), as [stages, ages, kinds of streak, 1]."""
    loss = (model.loss @ excited(model).basis)[:, None]
    losses = [np.sum(loss @ both * loss, axis=(2, 3)) for both in _covariances(model, ages)]
    return Streaks(model, np.stack(losses, axis=1)[..., None])


def capped_age(streaks: Streaks) -> int | None:
    """The age after which the losses are too low, because a covariance has stopped growing."""
    covariances = _covariances(streaks.model, streaks.losses.shape[1] - 1)
    return next((age for age, both in enumerate(covariances) if np.abs(both).max() >= _LARGEST), None)


def require_followed(cost: float, error: float, ages: int) -> None:
    """Refuse a cost of which the ages that were left out may hold too much."""
    if not error <= _LARGEST_ERROR * abs(cost):
        raise InputError(
            f"too much of this cost lies in streaks of losses that last over {ages:,} steps, or whose "
            "errors overflow. Those cannot be followed: try a lower gamma, or more power"
        )


def age_prices(solved: ValueFunction) -> Array:
    """The price of a lost packet as [stages, states, ages, kinds of streak]."""
    prices = np.array([solved.prices_at_points(stage).price[0] for stage in range(len(solved.futures))])
    return prices.reshape(*prices.shape[:2], -1, 2)
