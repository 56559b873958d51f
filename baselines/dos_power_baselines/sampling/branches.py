"""Episodes with the drops summed out.

Sampling the drops gives costs so heavy-tailed that most runs fall below the true mean. Here an episode fixes
only the noise and the attack's random numbers. It carries one branch per last delivery, weighted by γᵏ times
its probability. At each step every branch goes on as lost, and all the delivered mass merges into one new
branch. Where branches differ in more than the error (a reactive attack, a policy with history), the merged
branch takes those from one parent, drawn by its share of the mass.

A branch that no longer matters is not truncated but plays Russian roulette: it survives at random, with its
weight raised to match. So the estimate has no bias whatever γ is, and memory stays bounded. `importance`
says which branches matter.
"""

import math

import numpy as np

from dos_power_baselines._lib import Array, Lanes, checks
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.side import attack_ignores_policy
from dos_power_baselines.sampling.importance import Importance
from dos_power_baselines.sampling.rare_levels import tilt_for
from dos_power_baselines.sampling.tally import Tally
from dos_power_env.model import TiltedLanes, Window, gaussian

_ROULETTE = 0.03  # A branch plays roulette if its share of the cost is below this, divided by √duration.
_BRANCHES = 16  # With more branches than this for each episode, a larger share of them play.
_STEP_OVERHEAD = 400  # A step with no branches takes as much work as this many branches do.
_OVERFLOW = 1e250


class Episodes:
    """One batch of episodes. `offsets` is the law from which to draw the start in a replayed record."""

    def __init__(
        self,
        rule: Rule,
        importance: Importance,
        reference: Reference | None,
        lanes: int,
        offsets: Array | None,
        seed: list[int],
        window: Window | None,
    ) -> None:
        self.rule = rule
        self.importance = importance
        self.reference = reference
        self.lanes = lanes
        self.model = model = rule.model
        self.last_step = model.criterion.steps_within(window.steps if window else 2**62) - 1
        self.common = np.random.default_rng(seed)  # the same draws for every policy
        self.dice = np.random.default_rng([*seed, 1])  # for choices among this policy's branches
        self.inner = np.random.default_rng([*seed, 2])  # for the reference; common too
        normals = self.common.standard_normal((model.states, lanes))
        u = self.common.random(lanes)
        self.likelihood_ratio = np.ones(lanes)
        if offsets is not None:
            slot = np.cumsum(offsets)[:-1].searchsorted(u)
            u = (slot + 0.5) / len(offsets)
            self.likelihood_ratio = 1 / (offsets[slot] * len(offsets))

        # For each branch: its state, the episode that it belongs to, and its weight.
        self.state = model.counted_start(normals, u, rule.history)
        self.tilted = None
        if not importance.modes and (tilt := tilt_for(model, window)):
            self.tilted, self.state = TiltedLanes.start(tilt, model, self.state, self.common)
        self.episode = np.arange(lanes)
        self.weight = np.ones(lanes)
        if importance.modes and not model.late:
            self.likelihood_ratio = self._draw_modes(importance.modes.law.start[:, None], u, 0)
        if importance.prospects_ahead:
            importance.prospects_ahead.begin(self.state)

        self.tally = Tally(model, lanes, window, rule.may_count, reweighted=True)
        self.exposure = np.zeros_like(importance.sizes(self.state.error))  # the discounted sum of the sizes
        self.mass_so_far = np.zeros(lanes)
        remembers = rule.history or model.filter or importance.modes
        self.parents_differ = bool(remembers) or not attack_ignores_policy(model)

    def run(self) -> Tally:
        """The sums, which are infinite if an error overflowed."""
        step = 0
        while self.episode.size:
            power, q = self._charge(step)
            if step == self.last_step:
                break
            self._split(power, q, step)
            step += 1
            if not self._play_roulette(step):
                self.tally.totals.cost[:] = np.inf
                break
        for total in self.tally.totals:
            total *= self.likelihood_ratio
        return self.tally

    def _per_episode(self, values: Array) -> Array:
        return np.bincount(self.episode, values, self.lanes)

    def _charge(self, step: int) -> tuple[Array, Array]:
        """Ask for each branch's power, and add this step to the sums."""
        power = self.rule.send(self.state, step)
        self.mass_so_far += self._per_episode(self.weight)
        self.tally.work += self.episode.size + self.lanes // 8 + _STEP_OVERHEAD

        def excess() -> Lanes:
            if self.reference is None:
                return 0.0
            noise = self.reference.inner_noise(self.inner, self.lanes, draws=1).take(self.episode, axis=-1)
            return self.reference.excess(self.state, power, step, noise)

        weight = self.weight * self.tilted.weight[self.episode] if self.tilted else self.weight
        return power, self.tally.add(self.episode, weight, self.state, power, step, excess)

    def _split(self, power: Array, q: Array, step: int) -> None:
        """Every branch goes on as lost, and each episode gains one branch for its delivered mass."""
        model = self.model
        branches = self.episode.size
        modes = self.importance.modes
        noise = gaussian(self.common, model.noise_root, self.lanes)
        attack_draws = self.common.random(self.lanes)
        if self.tilted:
            attack_draws = np.asarray(self.tilted.tilted(attack_draws))
        worth = np.ones(branches)  # of a delivery in each branch, relative to the others
        if modes:
            worth = modes.ahead(self.state, self.episode, step).later + model.criterion.memory
        delivered = self.weight * (1 - q) * worth
        merged = self._per_episode(delivered)
        chosen = self._draw_parents(delivered)[merged > 0]
        parents = np.concatenate([np.arange(branches), chosen])
        lost = np.arange(parents.size) < branches
        self.weight = model.gamma * np.concatenate([self.weight * q, merged[merged > 0] / worth[chosen]])
        self.episode = episode = self.episode[parents]
        before = self.state.take(parents)
        draws = attack_draws[episode]
        self.state = model.advance(before, power[parents], lost, noise.take(episode, axis=1), draws)
        if modes:
            self.weight *= self._draw_modes(modes.law.transition[modes.law.locate(before)].T, draws, step + 1)

    def _draw_modes(self, law: Array, u: Array, step: int) -> Array:
        """Redraw each branch's mode by its probability times its worth. Returns the likelihood ratios."""
        assert self.importance.modes is not None
        worth = self.importance.worth_by_mode(self.state.error, step)
        cumulative = np.cumsum(law * worth, axis=0)
        mode = (cumulative[:-1] <= u * cumulative[-1]).sum(axis=0)
        attack = self.importance.modes.law.attacks[mode, 0]
        attack_state = self.model.attack.state_for_attack(attack, self.state.attack_state)
        self.state = self.state._replace(attack=attack, attack_state=attack_state)
        return cumulative[-1] / worth[mode, np.arange(len(mode))]

    def _draw_parents(self, mass: Array) -> Array:
        """One branch of each episode, drawn in proportion to its mass by an exponential race."""
        parent = np.zeros(self.lanes, int)
        winners = np.arange(self.episode.size)
        if self.parents_differ:
            times = self.dice.standard_exponential(self.episode.size) / (mass + 1e-300)
            first = np.full(self.lanes, np.inf)
            np.minimum.at(first, self.episode, times)
            winners = winners[times == first[self.episode]]
        parent[self.episode[winners]] = winners
        return parent

    def _play_roulette(self, step: int) -> bool:
        """End unimportant branches at random. False if those that are left have overflowed."""
        sizes = self.importance.sizes(self.state.error)
        crowding = max(self.episode.size / self.lanes / _BRANCHES, 1)
        threshold = _ROULETTE / math.sqrt(self.model.criterion.memory) * crowding**2
        survival = np.minimum(self._shares(sizes, step) / threshold, 1)
        kept = np.flatnonzero(self.dice.random(self.episode.size) < survival)
        self.state = self.state.take(kept)
        self.episode = self.episode[kept]
        self.weight = self.weight[kept] / survival[kept]
        return sizes[:, kept].max(initial=0) <= _OVERFLOW and self.state.error.size <= checks.MAX_ENTRIES

    def _shares(self, sizes: Array, step: int) -> Array:
        """A branch matters by its share of the episode's mass, of its error so far, or of the cost ahead."""
        self.exposure += [self._per_episode(self.weight * size) for size in sizes]
        near_size = sizes[0]
        near_exposure = self.exposure[0]
        shares = self.weight * (1 + near_size * (self.mass_so_far / (near_exposure + 1e-300))[self.episode])
        if self.importance.prospects_ahead:
            prospects = self.weight * self.importance.prospects(sizes, self.state, self.episode, step)
            for ahead, so_far in zip(prospects, self.exposure, strict=True):
                shares = np.maximum(
                    shares, ahead / (so_far + self._per_episode(ahead) + 1e-300)[self.episode]
                )
        return shares
