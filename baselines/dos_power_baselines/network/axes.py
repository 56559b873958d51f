"""One loop's axis of a network's joint state: the size of a scalar error, or the age.

An axis ends, and a loop that would pass its last node stays there. That can only lower a cost.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.interpolate import make_interp_spline

from dos_power_baselines._lib import Array
from dos_power_baselines.dp.scales import scales_of
from dos_power_env.model import ErrorModel, State
from dos_power_env.network import Group


class Axis(ABC):
    loss: Array  # [nodes]: the cost of a lost packet in the present step
    after_loss: Array  # [nodes, nodes]: takes a function to its mean one step after a loss
    after_delivery: Array  # [1, nodes]: takes a function to its mean one step after a delivery
    start: Array  # [1, nodes]: takes a function to its mean at the first step
    # Between the nodes, a function is a spline with these knots and this degree.
    knots: Array
    degree: int
    fitter: Array  # the matrix that takes values at the nodes to the spline's coefficients
    losses_to_the_end: float  # the number of losses in a row that take an ordinary error to the last node

    @abstractmethod
    def locate(self, state: State, loop: int) -> tuple[Array, Array]:
        """The place of each lane on the axis, and the loss there."""


class ErrorAxis(Axis):
    """The size |e| of a scalar error.

    `model` is the loop's charged model, whose typical errors set the scale. `reach` scales the axis's length.
    """

    degree = 3

    def __init__(self, model: ErrorModel, nodes: int, reach: float) -> None:
        scales = scales_of(model)
        self._weight = float(np.sum(model.loss**2))
        unit = abs(scales.from_axes.item()) or 1.0
        finest = unit * max(2 * scales.finest.item(), scales.bulk.item() / 6)
        bulk = unit * scales.bulk.item()
        self._end = max(reach * 60 * bulk, 6 * model.criterion.start_weight * model.start_root.item())
        sizes = finest * np.sinh(np.linspace(0, math.asinh(self._end / finest), nodes))
        # A smooth function of |e| has no slope at zero. At the far end the third derivative is zero.
        flat = [(1, np.zeros(nodes))], [(3, np.zeros(nodes))]
        spline = make_interp_spline(sizes / self._end, np.eye(nodes), bc_type=flat)
        normals = np.linspace(-7, 7, 281)
        weights = np.exp(-normals * normals / 2) / np.exp(-normals * normals / 2).sum()

        def means(centres: Array, root: Array) -> Array:
            places = np.abs(centres[:, None] + root.item() * normals) / self._end
            return weights @ spline(np.minimum(places, 1))

        self.loss = self._weight * sizes**2
        self.knots = spline.t
        self.fitter = spline.c
        self.after_loss = means(model.A.item() * sizes, model.noise_root)
        self.after_delivery = means(np.zeros(1), model.noise_root)
        self.start = means(np.zeros(1), model.start_root)
        self.losses_to_the_end = math.log(self._end / bulk) / math.log(max(model.radius, 1 + 1e-9))

    def locate(self, state: State, loop: int) -> tuple[Array, Array]:
        size = np.minimum(np.abs(state.error[0, loop]), self._end)
        return size / self._end, self._weight * size**2


class AgeAxis(Axis):
    """The ages since a delivery and then, if they cost otherwise, those of the first streak of losses."""

    degree = 0

    def __init__(self, group: Group, ages: int) -> None:
        self._ages = ages
        self._streaks = self.streaks(group)
        age = np.arange(ages)
        first = np.arange(self._streaks)[:, None]  # 1 for the first streak of losses, and 0 for later ones
        self.loss = group.ages.loss(age, first > 0).ravel()
        self.fitter = np.eye(len(self.loss))
        self.knots = np.arange(len(self.loss) + 1) - 0.5
        self.after_loss = self.fitter[(np.minimum(age + 1, ages - 1) + ages * first).ravel()]
        self.after_delivery = self.fitter[:1]
        self.start = self.fitter[-ages][None]
        self.losses_to_the_end = ages - 1

    @staticmethod
    def streaks(group: Group) -> int:
        """How many kinds of streak the axis tells apart."""
        return 1 if group.model.average or np.array_equal(group.model.X0, group.model.W) else 2

    def locate(self, state: State, loop: int) -> tuple[Array, Array]:
        node = np.minimum(state.age[loop], self._ages - 1)
        if self._streaks == 2:
            node = np.where(state.first[loop], node + self._ages, node)
        return node.astype(float), self.loss[node]
