"""What a reader of a figure must know. Code tests the kind of a finding, and people read its text."""

from enum import Enum
from typing import Any, NamedTuple

from dos_power_env.model import Model

_NAMED_LOOPS = 8
_WHY = (
    "Each further loss multiplies the discounted cost by γρ(A)² = {growth:.3g}, so the drop rate must "
    "stay below {limit:.3g} at large errors, which Gaussian noise reaches sooner or later"
)


class Kind(Enum):
    # Of sampled costs:
    HEAVY_TAIL = (
        "heavy tail: a few episodes carry the mean, so the true cost may be higher. Ask for more episodes"
    )
    RARE_STREAKS = (
        "heavy tail: rare streaks of losses carry the cost, and plain episodes miss them, so the true cost "
        "may be higher. expected_cost seeks them out"
    )
    RARE_LEVEL = (
        "the attack's rarest level was met too seldom, so the true cost may be higher. Ask for more episodes"
    )
    UNSURE_PART = (
        "heavy tail: rare streaks of losses carry this part, and the episodes seek those of the whole, so "
        "the true part may be higher"
    )
    GOES_SILENT = (
        "the policy sends nothing once the age is great, so one long streak of losses silences it for good. "
        "No episode showed that, and the cost in the long run may be far from this. Send at every great age"
    )
    UNSETTLED = (
        "the cost per step was still changing when the episodes ended, so its average may be far from this. "
        "A gamma further below 1 needs shorter episodes"
    )
    UNFINISHED = (
        "the cost per step was still growing when the episodes ended, so the true cost is higher. More power "
        "at large errors makes it fade sooner"
    )
    AT_LEAST = (
        "the episodes gave {value:.4g}, which is below a lower bound, so the true cost is at least this bound"
    )
    IMPOSSIBLE = (
        "a cost below {bound:.5g} is impossible on this problem. Check whether a wrapper changes the plant, "
        "or the agent knows the noise in advance, as from a copy of the environment that was not reseeded"
    )
    OVERFLOWED = "the error overflowed before the sum converged: the cost is infinite or astronomically large"
    DIVERGED = (
        "{count:,} of {episodes:,} episodes diverged and were cut short, so the true cost is higher, and "
        "may be infinite"
    )
    RARE_BURSTS = (
        "rare bursts carry the cost on this record, and plain episodes miss them, so the true cost may be "
        "far higher. expected_cost seeks them out"
    )
    OTHER_STARTS = (
        "the episodes did not start from the scenario's own law, and this cost holds for their starts"
    )
    SAME_DRAWS = (
        "some episodes had the same random numbers, so the error is too small: does a wrapper seed its "
        "resets?"
    )
    RETURNS_DISAGREE = (
        "the regrets give {value:.4g}, which the returns of the same episodes contradict, so this cost is "
        "from the returns. {cause}"
    )
    RETURNS_FALL_SHORT = (
        "heavy tail: the returns give only {value:.4g}, since they miss rare episodes. This cost is from the "
        "regrets, which miss less, and the true cost may be higher. Ask for more episodes"
    )
    # Of value functions:
    UNCONFIRMED = (
        "the grid gives this figure only to {share:.1%}, by a finer grid or by the model's own step, and the "
        "error may be larger still"
    )
    WIDE_BRACKET = "the bracket is wide: the {policy} may be {share:.1%} above J*"
    NO_EQUILIBRIUM = "the best response to one of the two strategies misses this value by {miss:.2g}"
    # Of policies and agents:
    AGENT = "{doubt}"
    SEEMS_TO_GIVE_UP = (
        "the agent gives up at large errors, where it drops {q:.0%} of its packets and must drop under "
        "{limit:.0%}. So its true cost is likely infinite, and this figure holds only for the steps that "
        "were run. Send p_max whenever the error is large or, if the agent's observations are not scaled, "
        "train on DoSPowerScaled-v0 or DoSPowerNetworkScaled-v0"
    )
    CARRIES_A_MEMORY = (
        "the agent seems to carry a memory from one episode into the next, and then this cost is not its "
        "own. Pass an object with __call__ or predict, and with a reset() that clears the memory"
    )
    RANDOM_KEY = (
        "the agent's attributes seem to hold a random key, so they were carried from episode to episode. "
        "Give it a reset() that clears what belongs to one episode"
    )
    ONE_DRAW = (
        "the agent gives all lanes one action, which changes from call to call, so this cost is not its own. "
        "If it is random, draw a number for each row"
    )
    LIKELIEST_ACTION = (
        "the agent is random, and only its most likely action was scored, which may be far easier to "
        "exploit. In a game with jammer_levels, pass a function that returns its probabilities"
    )
    ROUNDED = "its powers were rounded to the nearest level"
    ATTACK_UNSEEN = "it reads the attack, which this game hides, so it was scored as if `a` never changed"
    TOLD_THE_STATE = "it reads the jammer's state, which a real sensor is not told"
    NEGLECTED_MODE = "the policy ignores large errors in the mode at {mode}, so the true cost may be infinite"
    # Of infinite costs:
    TOO_LARGE = "the cost is too large for a floating-point number"
    TOO_LITTLE_POWER = (
        "p_max is not enough against this attack: `dos-power check` gives the least that would do"
    )
    DROPS_TOO_MANY = f"the policy drops too many packets however large the error is. {_WHY}. Send more power"
    LOSES_IN_BURSTS = (
        "the policy drops too many packets in bursts of the attack: at the level {level:.3g} it sends "
        "{power:.2g} and drops {q:.0%} at large errors, so a streak of losses goes on with probability "
        f"{{lasts:.3g}} a step. {_WHY}. Send more power during the bursts"
    )
    GIVES_UP = (
        "the policy gives up at e = ({error}) and beyond, where it sends {power:.2g} and drops {q:.0%}. "
        f"{_WHY}. Train on DoSPowerScaled-v0, or send p_max whenever the error is large"
    )
    SIDEWAYS = (
        "the policy ignores a mode of {mode}, or a mix of several modes of that size, so the error can grow "
        "there without a packet being sent. Send p_max whenever the error is large in any direction"
    )
    JAMMER_WINS = (
        "a jammer that saves its power for large errors holds the drop rate there at {q:.3g}, and a finite "
        "cost needs less than {limit:.3g}"
    )
    # Of networks:
    STARVED = (
        "the scheduler starves {loops}: an error there grows faster than its packets get through. Serve it "
        "more often, or with more power"
    )
    NO_PROOF = (
        "episodes cannot prove this, since they end when an unserved error leaves the observation space. "
        "expected_cost follows a policy further"
    )
    KEPT_WAITING = (
        "the scheduler starves {loop} while it tries again and again for {others}, and that error grows "
        "faster than such a wait becomes improbable. Let a large error go first"
    )
    NOT_INDEXABLE = (
        "{loops} may wait at one charge and send at a higher one, and so is not indexable. Whittle's index "
        "is only a heuristic there, so compare it with IndexPolicy"
    )
    IN_LOOPS = "in {loops}, {finding}"

    def __call__(self, **facts: Any) -> "Finding":
        return Finding(self, facts)


class Finding(NamedTuple):
    kind: Kind
    facts: dict[str, Any]

    def __str__(self) -> str:
        return self.kind.value.format(**self.facts)


MISSED_TAIL = (Kind.HEAVY_TAIL, Kind.RARE_STREAKS, Kind.RARE_LEVEL, Kind.RARE_BURSTS)
# A sampled cost with one of these findings may lie outside its interval.
UNSURE_SAMPLE = (
    *MISSED_TAIL,
    Kind.UNSETTLED,
    Kind.GOES_SILENT,
    Kind.UNFINISHED,
    Kind.RETURNS_DISAGREE,
    Kind.RETURNS_FALL_SHORT,
    Kind.AT_LEAST,
)


def named_loops(model: Model, loops: list[int]) -> str:
    names = model.names
    shown = ", ".join(f"{x} ({names[x]})" if names[x] else str(x) for x in sorted(loops)[:_NAMED_LOOPS])
    if len(loops) > _NAMED_LOOPS:
        shown += f" and {len(loops) - _NAMED_LOOPS} more"
    return f"loops {shown}" if len(loops) > 1 else f"loop {shown}"


def in_loops(model: Model, loops: list[int], finding: Finding) -> Finding:
    """The finding, with the loops that it is about. A single loop needs no name."""
    return Kind.IN_LOOPS(loops=named_loops(model, loops), finding=finding) if model.shape else finding
