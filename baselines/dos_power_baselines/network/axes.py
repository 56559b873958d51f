"""One loop's axis of a network's joint state: the size of a scalar error, or the age.

An axis ends, and a loop that would pass its last node stays there. That can only lower a cost.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.interpolate import make_interp_spline

from dos_power_baselines._lib import Array
from dos_power_baselines.dp.scales import scales_of
from dos_power_env.model import ErrorModel
from dos_power_env.network import Group, NetworkState


class Axis(ABC):
    loss: Array  # at each node
    after_loss: Array  # [nodes, nodes]: takes a function to its mean one step after a loss
    after_delivery: Array  # [1, nodes]
    start: Array  # [1, nodes]
    knots: Array  # with `degree` and `fitter`, the spline that gives a function between the nodes
    degree: int
    fitter: Array  # takes values to coefficients
    losses_to_the_end: float  # how many in a row take an ordinary error there

    @abstractmethod
    def locate(self, state: NetworkState, loop: int) -> tuple[Array, Array]:
        """The place of each lane on the axis, and the loss there."""


class ErrorAxis(Axis):
    """`model` is the loop's charged model, whose typical errors set the scale. `reach` shortens the axis."""

    degree = 3

    def __init__(self, model: ErrorModel, nodes: int, reach: float) -> None:
        scales = scales_of(model)
        self._weight = float(np.sum(model.loss**2))
        unit = abs(scales.from_axes.item()) or 1.0
        finest = unit * max(2 * scales.finest.item(), scales.bulk.item() / 6)
        bulk = unit * scales.bulk.item()
        self._end = max(reach * 60 * bulk, 6 * model.criterion.start_weight * model.start_root.item())
        sizes = finest * np.sinh(np.linspace(0, math.asinh(self._end / finest), nodes))
        flat = [(1, np.zeros(nodes))], [(3, np.zeros(nodes))]  # a function of |e| is flat at zero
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
        self.after_delivery, self.start = (
            means(np.zeros(1), x) for x in (model.noise_root, model.start_root)
        )
        self.losses_to_the_end = math.log(self._end / bulk) / math.log(max(model.radius, 1 + 1e-9))

    def locate(self, state: NetworkState, loop: int) -> tuple[Array, Array]:
        size = np.minimum(np.abs(state.error[0, loop]), self._end)
        return size / self._end, self._weight * size**2


class AgeAxis(Axis):
    """The ages since a delivery and then, if they cost otherwise, those of the first streak of losses."""

    degree = 0

    def __init__(self, group: Group, ages: int) -> None:
        self._ages, self._streaks = ages, self.streaks(group)
        age = np.arange(ages)
        first = np.arange(self._streaks)[:, None]
        self.loss = group.ages.loss(age, first > 0).ravel()
        self.fitter = np.eye(len(self.loss))
        self.knots = np.arange(len(self.loss) + 1) - 0.5
        self.after_loss = self.fitter[(np.minimum(age + 1, ages - 1) + ages * first).ravel()]
        self.after_delivery = self.fitter[:1]
        self.start = self.fitter[-ages][None]
        self.losses_to_the_end = ages - 1

    @staticmethod
    def streaks(group: Group) -> int:
        model = group.model
        return 1 if model.average or np.array_equal(model.X0, model.W) else 2

    def locate(self, state: NetworkState, loop: int) -> tuple[Array, Array]:
        first = (state.age[loop] == state.step) * (self._streaks - 1)
        node = np.minimum(state.age[loop], self._ages - 1) + self._ages * first
        return node.astype(float), self.loss[node]
