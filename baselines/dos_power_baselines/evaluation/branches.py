"""Episodes with the drops summed out.

Sampling the drops gives costs so heavy-tailed that most runs fall below the true mean. Here an episode fixes
only the noise and the attack's random numbers. It carries one branch per last delivery, weighted by γᵏ times
its probability. At each step every branch goes on as lost, and all the delivered mass merges into one new
branch. Where branches differ in more than the error (a reactive attack, a policy with history), the merged
branch takes those from one parent, drawn by its share of the mass.

A branch that no longer matters is not truncated but plays Russian roulette: it survives at random, with its
weight raised to match. So the estimate has no bias whatever γ is, and memory stays bounded.
"""

import math
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.key import AnswerKey
from dos_power_baselines.core.scheduler import Scheduler
from dos_power_baselines.core.stability import excited
from dos_power_env.model import ErrorModel, gaussian

_ROULETTE = 0.03  # the share of an episode's cost, times √duration, below which a branch plays roulette
_OVERFLOW = 1e250


class EpisodeSums(NamedTuple):
    """Each episode's discounted sums."""

    cost: Array
    power: Array
    drops: Array
    mass: Array  # of the number 1, whose expected sum is known
    excess: Array  # of the answer key's excess cost, if there is a key


class Episodes:
    """One batch of episodes. `offsets` is the law from which to draw the start in a replayed record."""

    def __init__(
        self, scheduler: Scheduler, lanes: int, offsets: Array | None, seed: list[int], key: AnswerKey | None
    ) -> None:
        self.scheduler, self.lanes, self.key = scheduler, lanes, key
        self.model = model = scheduler.model
        self.common = np.random.default_rng(seed)  # the same draws for every policy
        self.dice = np.random.default_rng([*seed, 1])  # for choices among this policy's branches
        self.inner = np.random.default_rng([*seed, 2])  # for the answer key; common too
        normals, u = self.common.standard_normal((model.states, lanes)), self.common.random(lanes)
        self.likelihood_ratio = np.ones(lanes)
        if offsets is not None:
            slot = np.cumsum(offsets)[:-1].searchsorted(u)
            u, self.likelihood_ratio = (slot + 0.5) / len(offsets), 1 / (offsets[slot] * len(offsets))

        # For each branch: its state, the episode that it belongs to, and its weight.
        self.state = model.start(normals, u, scheduler.history)
        self.episode, self.weight = np.arange(lanes), np.ones(lanes)

        self.sums = EpisodeSums(*np.zeros((len(EpisodeSums._fields), lanes)))
        self.exposure = np.zeros(lanes)  # the discounted sum of the errors' sizes so far
        self.size_view = _size_view(model)
        self.work = 0
        attack_ignores_policy = model.attack.chain() or model.attack.replayed_powers() is not None
        self.parents_differ = scheduler.history > 0 or not attack_ignores_policy

    def run(self) -> EpisodeSums:
        """The sums, which are infinite if an error overflowed."""
        step = 0
        while self.episode.size:
            power, q = self._charge(step)
            step += 1
            if step == self.model.horizon:
                break
            self._split(power, q)
            if not self._play_roulette():
                return EpisodeSums(*np.full_like(self.sums, np.inf))
        return EpisodeSums(*(self.likelihood_ratio * total for total in self.sums))

    def _per_episode(self, values: Array) -> Array:
        return np.bincount(self.episode, values, self.lanes)

    def _charge(self, step: int) -> tuple[Array, Array]:
        """Ask for each branch's power, and add this step to the sums."""
        power = self.scheduler.send(self.state, step)
        q, cost = self.model.stage(self.state, power, step)
        excess: Array = np.zeros(1)
        if self.key is not None:
            noise = self.key.inner_noise(self.inner, self.lanes, draws=1).take(self.episode, axis=-1)
            excess = self.key.excess(self.state, power, step, noise)
        for total, values in zip(self.sums, (cost, power, q, np.ones(1), excess), strict=True):
            total += self._per_episode(self.weight * values)
        self.work += self.episode.size + self.lanes // 8
        return power, q

    def _split(self, power: Array, q: Array) -> None:
        """Every branch goes on as lost, and each episode gains one branch for its delivered mass."""
        model, branches = self.model, self.episode.size
        noise = gaussian(self.common, model.noise_root, self.lanes)
        attack_draws = self.common.random(self.lanes)
        delivered = self.weight * (1 - q)
        merged = self._per_episode(delivered)
        parents = np.concatenate([np.arange(branches), self._draw_parents(delivered)[merged > 0]])
        lost = np.arange(parents.size) < branches
        self.weight = model.gamma * np.concatenate([self.weight * q, merged[merged > 0]])
        self.episode = episode = self.episode[parents]
        self.state = model.advance(
            self.state.take(parents), power[parents], lost, noise.take(episode, axis=1), attack_draws[episode]
        )

    def _draw_parents(self, mass: Array) -> Array:
        """One branch of each episode, drawn in proportion to its mass by an exponential race."""
        parent, winners = np.zeros(self.lanes, int), np.arange(self.episode.size)
        if self.parents_differ:
            times = self.dice.standard_exponential(self.episode.size) / (mass + 1e-300)
            first = np.full(self.lanes, np.inf)
            np.minimum.at(first, self.episode, times)
            winners = winners[times == first[self.episode]]
        parent[self.episode[winners]] = winners
        return parent

    def _play_roulette(self) -> bool:
        """End unimportant branches at random. False if those that are left have overflowed.

        A branch matters by its share of the episode's mass, or of the episode's error so far.
        """
        viewed = self.size_view @ self.state.error
        size = np.einsum("il,il->l", viewed, viewed)
        self.exposure += self._per_episode(self.weight * size)
        mass_per_size = self.sums.mass / (self.exposure + 1e-300)
        importance = self.weight * (1 + size * mass_per_size[self.episode])
        survival = np.minimum(importance / (_ROULETTE / math.sqrt(self.model.duration)), 1)
        kept = np.flatnonzero(self.dice.random(self.episode.size) < survival)
        self.state, self.episode = self.state.take(kept), self.episode[kept]
        self.weight = self.weight[kept] / survival[kept]
        return size[kept].max(initial=0) <= _OVERFLOW and self.state.error.size <= checks.MAX_ENTRIES


def _size_view(model: ErrorModel) -> Array:
    """A matrix V such that |V e|² is large if e is costly now or after some more losses."""
    views = model.loss_after((0, 1, 2, 5, 16), growth=excited(model).radius)
    return np.asarray(np.linalg.qr(np.vstack(list(views)), "r"))
