"""The ages of the last delivery, as a space for the Bellman step.

For a rule that does not see the error, the error after j losses in a row has a known covariance,
C_j = A C_{j−1} Aᵀ + W, so its loss tr(M C_j) takes the place of eᵀMe. That is exact in any number of states.
The first streak of losses starts from X0, and has prices of its own.

The two *kinds of streak* are those that begin at a delivery, and the one that begins at the first error.
"""

from collections.abc import Iterator

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.stability import excited
from dos_power_baselines.dp.driver import ValueFunction
from dos_power_baselines.dp.streaks import Streaks
from dos_power_env.model import ErrorModel

# These numbers of ages are followed in turn, until the cost stops changing.
DEPTHS = (32, 64, 128, 256, 512, 1_024, 2_048, 4_096)
# A covariance stops growing at this size, so that it cannot overflow.
_LARGEST = 1e200


def age_streaks(model: ErrorModel, ages: int) -> Streaks:
    """The losses are tr(M C_j), as [stages, ages, kinds of streak, 1]."""
    space = excited(model)
    loss = model.loss @ space.basis

    def losses_from(covariance: Array) -> Iterator[Array]:
        for _ in range(ages):
            yield np.sum(loss @ covariance * loss, axis=(1, 2))
            if np.abs(covariance).max() < _LARGEST:
                covariance = space.A @ covariance @ space.A.T + space.W

    first = space.X0 if model.criterion.start_weight else space.W
    return Streaks(model, np.transpose([list(losses_from(space.W)), list(losses_from(first))])[..., None])


def age_prices(solved: ValueFunction) -> Array:
    """The price of a lost packet as [stages, states, ages, kinds of streak]."""
    prices = np.array([solved.prices_at_points(stage).price[0] for stage in range(len(solved.futures))])
    return prices.reshape(*prices.shape[:2], -1, 2)
