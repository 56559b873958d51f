"""Plain episodes as a source for the estimate from steps: simulated ones, and those of an environment."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.core.accuracy import Accuracy, effort
from dos_power_baselines.core.reference import Reference
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.core.stability import per_loop
from dos_power_baselines.sampling.episodes import advance
from dos_power_baselines.sampling.estimate import Sample, Simulated, estimate, is_within
from dos_power_baselines.sampling.rare_levels import tilt_for
from dos_power_baselines.sampling.splitting import play_splitting
from dos_power_baselines.sampling.tally import Tally
from dos_power_env.model import State, Steps, Window, any_loop, joined
from dos_power_env.network import AnyModel

_BUFFERED_ENTRIES = 300_000
_FEWEST = 48  # A batch has at least this many episodes.
_CALL_OVERHEAD = 300  # A step of one kind of loop, with no lanes, takes as much work as this many errors.
_OVERFLOW = 1e150  # Only an error that was held short of overflow gives an episode this cost.


class PlainTally(Tally):
    """It takes `Steps` whose entries share their step. Each episode's steps must come in order."""

    def __init__(
        self,
        model: AnyModel,
        episodes: int,
        window: Window,
        may_count: bool,
        reference: Reference | None,
        seed: list[int],
        inner_draws: int,
    ) -> None:
        """Each Bellman residual of a fitted reference is a mean over `inner_draws` draws of the noise."""
        super().__init__(model, episodes, window, may_count, reweighted=True)
        self._inner_draws = inner_draws
        self._reference = reference
        self._rng = np.random.default_rng([*seed, 5])

    def charge(self, steps: Steps) -> None:
        step = int(steps.step[0])
        reference = self._reference

        def excess() -> Lanes:
            if reference is None:
                return 0.0
            noise = reference.inner_noise(self._rng, self.episodes, self._inner_draws).take(
                steps.episode, axis=-1
            )
            return reference.excess(steps.state, steps.power, step, noise)

        with np.errstate(over="ignore", invalid="ignore"):
            self.add(
                steps.episode, steps.weight * self.model.gamma**step, steps.state, steps.power, step, excess
            )
        if step == 0 and reference and not reference.paired and self.model.criterion.start_weight:
            self.totals.start_value[steps.episode] = steps.weight * reference.value(steps.state, 0)
        if steps.diverged.any():
            self.totals.cut_short[steps.episode[any_loop(steps.diverged)]] = 1
            self.is_final = True


class Plain(Simulated):
    """Episodes with the drops sampled. They split where the errors grow, and draw rare levels on purpose."""

    patience = 4

    def windows(self) -> Sequence[Window | None]:
        criterion = self.model.criterion
        steady = list(criterion.steady_windows())
        cut = list(criterion.cut_windows())
        return cut if cut and steady and (self.rule.is_random or self.rule.frame) else steady + cut

    def usual_lanes(self, window: Window | None) -> int:
        assert window is not None
        lanes = max(_FEWEST, 50 * self.accuracy.batch_steps // (self.model.loops * max(window.steps, 100)))
        overhead = _overhead(self.model)
        if overhead * window.steps > self.patience * self.accuracy.sampling.budget:
            # No second batch can follow, so the first gets as many lanes as take the work of its overhead.
            return max(lanes, overhead // self.model.loops)
        return lanes

    def run(self, rule: Rule, lanes: int, seed: list[int], window: Window | None) -> Tally:
        assert window is not None
        model = self.model
        tally = PlainTally(model, lanes, window, rule.may_count, self.reference, seed, inner_draws=1)
        lane_effort = per_loop(model, lambda loop: effort(loop.states)).sum()
        overhead = _overhead(model)
        for steps in play_splitting(rule, lanes, window, seed, tilt_for(model, window)):
            tally.charge(steps)
            tally.work += len(steps.episode) * lane_effort + overhead
        tally.totals.cost[tally.totals.cost > _OVERFLOW] = np.inf
        tally.work *= self.reference.effort if self.reference else 1
        return tally


def _overhead(model: AnyModel) -> int:
    """The work of one step with no lanes."""
    return _CALL_OVERHEAD * len(set(model.loop_models))


def plain_sample(
    rule: Rule, reference: Reference | None, accuracy: Accuracy, seed: int, episodes: int | None = None
) -> Sample:
    """For a reference's own policy. Its random numbers differ from those on which others are scored."""
    source = Plain(rule, reference, accuracy, [seed, 4], {})
    tolerance = accuracy.sampling.tolerance
    (sample,) = estimate([source], accuracy, episodes, lambda x: is_within(x, tolerance * x.cost.value))
    return sample


def by_step(recorded: Iterable[Steps]) -> Iterator[Steps]:
    """Regroup an environment's record, so that the entries of each part share their step."""
    buffer: list[Steps] = []
    entries = 0
    for steps in recorded:
        buffer.append(steps)
        entries += steps.state.error.size
        if entries > _BUFFERED_ENTRIES:
            yield from _regrouped(buffer)
            buffer, entries = [], 0
    yield from _regrouped(buffer)


def _regrouped(buffer: list[Steps]) -> Iterator[Steps]:
    if buffer:
        steps = joined(buffer)
        order = np.argsort(steps.step, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(steps.step[order])) + 1):
            yield steps.take(rows)


def replayer(reference: Reference, episodes: int) -> Callable[[Steps], Steps]:
    """A function that gives the step which the reference's own policy takes on a step's random numbers."""
    model = reference.model
    states: list[State] = []  # It holds one entry, with a lane for each episode.

    def replay(steps: Steps) -> Steps:
        step = int(steps.step[0])
        if not states:
            states.append(steps.state.take(np.zeros(episodes, int)))
        state = states[0].take(steps.episode) if step else steps.state
        power = reference.best_power(state, step)
        lost: Array = steps.channel_draw < model.drop_probability(power, state.attack)
        following = advance(model, state, power, lost, steps.noise, steps.attack_draw)
        for whole, part in zip(states[0], following, strict=True):
            whole[..., steps.episode] = part
        return steps._replace(state=state, power=power)

    return replay
