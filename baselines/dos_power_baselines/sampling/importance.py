"""How much each branch of an episode matters, and where episodes should start.

A *branch* is one history of deliveries within an episode. A *view* is a matrix V, and the *size* |V e|² is a
rough measure of what the error e will cost after further losses. A *mode* is a state of a Markov attack, and
its *worth* is a rough forecast of the cost that follows from it.
"""

import math

import numpy as np
from scipy.special import softmax

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import has_law
from dos_power_baselines.core.stability import excited, growth_per_loss, lasting_growth
from dos_power_baselines.evaluation.replay import log_cost_by_offset
from dos_power_baselines.sampling.prospects import ChainProspects, RecordProspects
from dos_power_env.model import ErrorModel, State

_NEAR_LAGS = (0, 1, 2, 5, 16, 64)
_FAR_LAG = 256


class Importance:
    """The forecasts for one policy. Sizes are arrays [views, branches].

    The first view shows an error's cost soon. A second one, if any, shows its cost after a long streak.
    """

    def __init__(self, rule: Rule) -> None:
        self.model = model = rule.model
        record = model.attack.replayed_powers()
        self.on_record = None if record is None else RecordProspects(rule, record)
        self.on_chain = None if not has_law(model) else ChainProspects(rule)
        # `modes` is None unless the attack's modes are to be drawn by their worth.
        self.modes = self.on_chain if self.on_chain and self.on_chain.reweights_modes else None
        # Under a chain whose streaks do not grow, a branch's present size is forecast enough.
        self.prospects_ahead = (
            self.on_record or self.modes or (self.on_chain if self.on_chain and self.on_chain.grows else None)
        )
        self._views = _size_views(model)[: 2 if self.prospects_ahead else 1]
        # Sizes are compared with that of one step's noise, together with the first error's share of a step.
        first = model.start_root * (model.criterion.start_weight / model.criterion.memory) ** 0.5
        self._noise_sizes = (
            self.sizes(np.hstack([model.noise_root, first])).sum(axis=1, keepdims=True) + 1e-300
        )

    def sizes(self, error: Array) -> Array:
        return np.array([np.square(view @ error).sum(axis=0) for view in self._views])

    def prospects(self, sizes: Array, state: State, episode: Array, step: int) -> Array:
        """The cost that each branch may still cause per unit of weight, by each view."""
        assert self.prospects_ahead is not None
        streak, later = self.prospects_ahead.ahead(state, episode, step)
        return np.minimum(sizes, 1e150) * streak + self._noise_sizes * later

    def worth_by_mode(self, error: Array, step: int) -> Array:
        """Each error's worth in each mode at this step, with the cost of power: [modes, branches]."""
        assert self.modes is not None
        streak, later = self.modes.by_mode(step)
        relative_size = np.minimum(self.sizes(error) / self._noise_sizes, 1e150).max(axis=0)
        return streak[:, None] * relative_size + later[:, None] + self.model.criterion.memory


def _size_views(model: ErrorModel) -> list[Array]:
    """Matrices V such that |V e|² is large if e is costly after a few more losses, and after many."""
    radius = excited(model).radius
    fading = np.sqrt(min(1.0, model.gamma * max(radius, 1.0) ** 2)) ** np.array(_NEAR_LAGS)
    near = model.loss_after(_NEAR_LAGS, growth=radius) * fading[:, None, None]
    views = [np.asarray(np.linalg.qr(np.vstack(list(near)), "r"))]
    if growth_per_loss(model) >= 1 and model.radius <= 1.001 * radius:
        views.append(model.loss_after([_FAR_LAG], growth=radius)[0])
    return views


def offset_law(importances: list[Importance]) -> Array | None:
    """Where to start in a replayed record: half the time anywhere, and half the time where the cost is.

    One law serves all the policies, so that their episodes stay paired.
    """
    # Policies with nearly the same drop rates count once.
    distinct: list[RecordProspects] = []
    for prospects in (importance.on_record for importance in importances):
        if prospects and not any(
            np.allclose(prospects.q, other.q, rtol=0.02, atol=1e-3) for other in distinct
        ):
            distinct.append(prospects)
    laws = []
    for prospects in distinct:
        model = prospects.model
        log_q = np.log(prospects.q + 1e-300)
        if log_q.mean() + math.log(lasting_growth(model) + 1e-300) < -1e-3:
            laws.append(softmax(log_cost_by_offset(model, prospects.q)))
    return (np.mean(laws, axis=0) + 1 / len(distinct[0].q)) / 2 if laws else None
