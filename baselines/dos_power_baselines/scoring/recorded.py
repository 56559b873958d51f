"""The episodes of a user's environment, as a source for the estimate from steps."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from dos_power_baselines.core.findings import Finding, Kind, in_loops
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import per_loop
from dos_power_baselines.methods import Methods
from dos_power_baselines.sampling import far_field
from dos_power_baselines.sampling.episodes import play
from dos_power_baselines.sampling.estimate import Source
from dos_power_baselines.sampling.plain import PlainTally, by_step, replayer
from dos_power_baselines.sampling.rare_levels import tilt_for
from dos_power_baselines.sampling.tally import Tally
from dos_power_baselines.user_agents.actor import Actor, RulePlayer
from dos_power_env.envs.stepping import Stepper
from dos_power_env.model import Steps, Tilt, Window, by_loop

_INNER_DRAWS = 4  # Steps in an environment are dear, so each gets several draws for a Bellman residual.
_PATIENCE = 2_000  # After this many steps, episodes that show a starved loop are not run to their end.


class Recorded(Source):
    """An episode ends early if an error leaves the observation box.

    Attributes
    ----------
    why_starved : Finding or None
        Why the last batch makes the cost seem infinite, if it does.
    """

    def __init__(self, methods: Methods, reference: Reference | None, seed: int) -> None:
        self.model = methods.model
        self.reference = reference if reference and reference.gives_gaps else None
        self.why_starved: Finding | None = None
        self._methods = methods
        self._seed = seed

    @abstractmethod
    def _steps(self, episodes: int, length: int, lose_all: bool, tilt: Tilt | None) -> Iterator[Steps]:
        """The entries of each part share their step."""

    def windows(self) -> Sequence[Window | None]:
        return self.model.criterion.plain_windows()

    def lanes(self, window: Window | None, episodes: int | None) -> int:
        assert episodes is not None
        return episodes

    def batch(self, number: int, lanes: int, window: Window | None) -> Tally:
        assert window is not None
        reference = self.reference
        tally, own = (
            PlainTally(self.model, lanes, window, False, reference, [self._seed], _INNER_DRAWS)
            for _ in range(2)
        )
        replay = replayer(reference, lanes) if reference and reference.paired else None
        watch = self._methods.watch(lanes)
        self._first_draws = np.zeros(lanes)
        self._diverged_loops = np.zeros(self.model.loops, bool)
        tilt = tilt_for(self.model, window) if self.own_starts else None
        for steps in self._steps(lanes, window.steps, False, tilt):
            tally.charge(steps)
            if replay:
                own.charge(replay(steps))
            if steps.step[0] == 0:
                self._first_draws[steps.episode] = by_loop(steps.channel_draw)[0]
            self._diverged_loops |= by_loop(steps.diverged).any(axis=1)
            self.why_starved = watch(steps)
            if self.why_starved and steps.step[0] > _PATIENCE:
                break
        if tilt and not self.own_starts:  # A wrapper that picks the starts would spoil the weights.
            return self.batch(number, lanes, window)
        if replay:
            tally.pair(own)
        tally.is_final |= bool(self.why_starved)
        self.diverged = int(tally.totals.cut_short.sum())
        return tally

    def doubts(self, tally: Tally) -> list[Finding]:
        model = self.model
        doubts = []
        if self.diverged:
            finding = Kind.DIVERGED(count=self.diverged, episodes=tally.episodes)
            doubts.append(in_loops(model, np.flatnonzero(self._diverged_loops).tolist(), finding))
        if len(np.unique(self._first_draws)) < tally.episodes:
            doubts.append(Kind.SAME_DRAWS())
        if not self.own_starts and tilt_for(model, tally.window):
            doubts.append(Kind.RARE_LEVEL())
        unseen = self._methods.doubts_about_returns(tally.totals.cost) or self._doubts_about_large_errors()
        return doubts + (unseen or far_field.heavy_tails_at_full_power(model))

    def _doubts_about_large_errors(self) -> list[Finding]:
        length = int(per_loop(self.model, far_field.steps_to_the_edge).max())
        if self.why_starved or not length:
            return []
        episodes = self.lanes(None, far_field.episodes_needed(self.model))
        return far_field.doubts_about(self.model, self._steps(episodes, length, True, None))


class InEnvironment(Recorded):
    """The environment must be borrowed."""

    def __init__(
        self,
        methods: Methods,
        reference: Reference | None,
        seed: int,
        env: Stepper,
        player: Actor | RulePlayer,
    ) -> None:
        super().__init__(methods, reference, seed)
        self._env = env
        self._player = player
        self.may_differ = "The agent may know the noise in advance"
        if env.stack.active_wrappers():
            self.may_differ = "A wrapper may change the plant"

    @property
    def own_starts(self) -> bool:  # type: ignore[override]
        return self._env.own_starts or not self.model.criterion.start_weight

    def frame(self) -> int:
        return self._player.frame

    def lanes(self, window: Window | None, episodes: int | None) -> int:
        return self._env.episodes * math.ceil(super().lanes(window, episodes) / self._env.episodes)

    def _steps(self, episodes: int, length: int, lose_all: bool, tilt: Tilt | None) -> Iterator[Steps]:
        rounds = episodes // self._env.episodes
        return by_step(self._env.record(self._player, rounds, length, self._seed, lose_all, tilt))


class Unwrapped(Recorded):
    """A rule needs no environment, if no wrapper changes what happens there."""

    def __init__(self, methods: Methods, reference: Reference | None, seed: int, rule: Rule) -> None:
        super().__init__(methods, reference, seed)
        self.model = rule.model
        self._rule = rule
        self._interface = methods.interface(None, 0, None)

    def frame(self) -> int:
        return self._rule.frame

    def _steps(self, episodes: int, length: int, lose_all: bool, tilt: Tilt | None) -> Iterator[Steps]:
        self._rule.begin()
        rng = np.random.default_rng(self._seed)
        return play(
            self._rule, episodes, length, rng, lose_all=lose_all, diverged=self._interface.diverged, tilt=tilt
        )
