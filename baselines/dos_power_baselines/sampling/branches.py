"""Episodes with the drops summed out.

Sampling the drops gives costs so heavy-tailed that most runs fall below the true mean. Here an episode fixes
only the noise and the attack's random numbers. It carries one branch per last delivery, weighted by γᵏ times
its probability. At each step every branch goes on as lost, and all the delivered mass merges into one new
branch. Where branches differ in more than the error (a reactive attack, a policy with history), the merged
branch takes those from one parent, drawn by its share of the mass.

A branch that no longer matters is not truncated but plays Russian roulette: it survives at random, with its
weight raised to match. So the estimate has no bias whatever γ is, and memory stays bounded. `importance`
says which branches matter.

A *mode* is a state of a Markov attack. The *worth* of a branch or a mode is a rough forecast of the cost that
will follow from it. Random choices favour a high worth, and likelihood ratios undo that favour. An error's
*sizes* are rough measures of its cost after further losses. A step's *excess* is what it costs above the
reference, which is usually the optimum.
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
_EPISODES_PER_BRANCH = 8  # The random numbers of this many episodes take as much work as one branch does.
_OVERFLOW = 1e250  # An error of a larger size counts as an overflow.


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
        # Every policy gets the same draws from `common`, for the model, and from `inner`, for the reference.
        # `dice` makes the choices among this policy's own branches.
        self.common = np.random.default_rng(seed)
        self.dice = np.random.default_rng([*seed, 1])
        self.inner = np.random.default_rng([*seed, 2])
        normals = self.common.standard_normal((model.states, lanes))
        u = self.common.random(lanes)
        self.likelihood_ratio = np.ones(lanes)
        if offsets is not None:  # Draw the first slot from `offsets`, and set u to the value that selects it.
            slot = np.cumsum(offsets)[:-1].searchsorted(u)
            u = (slot + 0.5) / len(offsets)
            self.likelihood_ratio = 1 / (offsets[slot] * len(offsets))

        # For each branch: its state, the episode that it belongs to, and its weight.
        self.state = model.counted_start(normals, u, rule.history)
        # Rare levels of the attack are drawn more often, by a fixed tilt unless `_draw_modes` does it.
        self.tilted = None
        if not importance.modes and (tilt := tilt_for(model, window)):
            self.tilted, self.state = TiltedLanes.start(tilt, model, self.state, self.common)
        self.episode = np.arange(lanes)
        self.weight = np.ones(lanes)
        if importance.modes and not model.late:
            self.likelihood_ratio = self._draw_modes(importance.modes.law.start[:, None], u, 0)
        if importance.on_record:
            importance.on_record.begin(self.state)

        self.tally = Tally(model, lanes, window, rule.may_count, reweighted=True)
        # For each episode, these sum the weighted sizes and the weights of all its branches so far.
        self.exposure = np.zeros_like(importance.sizes(self.state.error))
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
        """Add this step to the sums, and return each branch's power and drop probability."""
        power = self.rule.send(self.state, step)
        self.mass_so_far += self._per_episode(self.weight)
        self.tally.work += self.episode.size + self.lanes // _EPISODES_PER_BRANCH + _STEP_OVERHEAD

        def excess() -> Lanes:
            """The tally calls this only at the steps that it counts."""
            if self.reference is None:
                return 0.0
            noise = self.reference.inner_noise(self.inner, self.lanes, draws=1).take(self.episode, axis=-1)
            return self.reference.excess(self.state, power, step, noise)

        weight = self.weight * self.tilted.weight[self.episode] if self.tilted else self.weight
        q = self.tally.add(self.episode, weight, self.state, power, step, excess)
        return power, q

    def _split(self, power: Array, q: Array, step: int) -> None:
        """Every branch goes on as lost, and each episode gains one branch for its delivered mass."""
        model = self.model
        branches = self.episode.size
        modes = self.importance.modes
        noise = gaussian(self.common, model.noise_root, self.lanes)
        attack_draws = self.common.random(self.lanes)
        if self.tilted:
            attack_draws = np.asarray(self.tilted.tilted(attack_draws))
        # The merged branch draws its parent by the delivered mass times the worth of a delivery there.
        worth = np.ones(branches)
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
            next_mode_chances = modes.law.transition[modes.law.locate(before)].T
            self.weight *= self._draw_modes(next_mode_chances, draws, step + 1)

    def _draw_modes(self, chances: Array, u: Array, step: int) -> Array:
        """Replace each branch's attack by one that favours costly modes, and return the likelihood ratios.

        `chances` holds the true probabilities, [modes, branches or 1]. A mode is drawn in proportion to its
        chance times its worth, by the branch's uniform number in `u`.
        """
        assert self.importance.modes is not None
        worth = self.importance.worth_by_mode(self.state.error, step)
        cumulative = np.cumsum(chances * worth, axis=0)
        mode = (cumulative[:-1] <= u * cumulative[-1]).sum(axis=0)
        # `attacks` is [modes, levels]. Modes are redrawn only if each has a single level, in column 0.
        attack = self.importance.modes.law.attacks[mode, 0]
        attack_state = self.model.attack.state_for_attack(attack, self.state.attack_state)
        self.state = self.state._replace(attack=attack, attack_state=attack_state)
        # The true chance over the chance of this draw is the mean worth over the drawn mode's worth.
        return cumulative[-1] / worth[mode, np.arange(len(mode))]

    def _draw_parents(self, mass: Array) -> Array:
        """One branch of each episode, drawn in proportion to its mass by an exponential race.

        If the branches differ only in their errors, any one will do, and nothing is drawn.
        """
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
        """How much each branch matters to its episode. This step's sizes are also added to `exposure`.

        A branch counts by its weight, and the more so if its error is above the episode's mean size so far.
        Where the cost ahead is forecast, a branch counts at least by its share of the past and the forecast
        cost.
        """
        self.exposure += [self._per_episode(self.weight * size) for size in sizes]
        inverse_mean_size = self.mass_so_far / (self.exposure[0] + 1e-300)
        shares = self.weight * (1 + sizes[0] * inverse_mean_size[self.episode])
        if self.importance.prospects_ahead:
            prospects = self.weight * self.importance.prospects(sizes, self.state, self.episode, step)
            for ahead, so_far in zip(prospects, self.exposure, strict=True):
                total = so_far + self._per_episode(ahead) + 1e-300
                shares = np.maximum(shares, ahead / total[self.episode])
        return shares
