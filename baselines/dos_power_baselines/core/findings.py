"""What a reader of a figure must know. Code tests the kind of a finding, and people read its text."""

from enum import Enum
from typing import Any, NamedTuple

_WHY = (
    "Each further loss multiplies the discounted cost by γρ(A)² = {growth:.3g}, so the drop rate must "
    "stay below {limit:.3g} at large errors, which Gaussian noise reaches sooner or later"
)


class Kind(Enum):
    # Of sampled costs:
    HEAVY_TAIL = "heavy tail: a few episodes carry the mean, so the true cost may be higher"
    RARE_LEVEL = "the attack's rarest level was met too seldom, so the true cost may be higher"
    UNSETTLED = (
        "the cost per step was still changing when the episodes ended, so its average may be far from this"
    )
    UNFINISHED = "the cost per step was still growing when the episodes ended, so the true cost is higher"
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
        "from the returns. A wrapper may change the plant, or rare episodes may carry the cost"
    )
    # Of value functions:
    UNCONFIRMED = (
        "the grid gives this figure only to {share:.1%}, by a finer grid or by the model's own step, and the "
        "error may be larger still"
    )
    WIDE_BRACKET = "the bracket is wide: the fitted policy may be {share:.1%} above J*"
    # Of policies and agents:
    AGENT = "{doubt}"
    SEEMS_TO_GIVE_UP = (
        "the agent gives up at large errors, where it drops {q:.0%} of its packets and must drop under "
        "{limit:.0%}. So its true cost is likely infinite, and this figure holds only for the steps that "
        "were run. Send p_max whenever the error is large or, if the agent's observations are not scaled, "
        "train on DoSPowerScaled-v0"
    )
    ROUNDED = "its powers were rounded to the nearest level"
    TOLD_THE_STATE = "it reads the jammer's state, which a real sensor is not told"
    NEGLECTED_MODE = "the policy ignores large errors in the mode at {mode}, so the true cost may be infinite"
    # Of infinite costs:
    TOO_LARGE = "the cost is too large for a floating-point number"
    TOO_LITTLE_POWER = (
        "p_max is not enough against this attack: `dos-power check` gives the least that would do"
    )
    DROPS_TOO_MANY = f"the policy drops too many packets however large the error is. {_WHY}. Send more power"
    GIVES_UP = (
        "the policy gives up at e = ({error}) and beyond, where it sends {power:.2g} and drops {q:.0%}. "
        f"{_WHY}. Train on DoSPowerScaled-v0, or send p_max whenever the error is large"
    )
    SIDEWAYS = (
        "the policy ignores a mode that grows as fast as those that it watches. While these stay small by "
        "chance, that one grows faster than the chance falls. Send p_max whenever any of them is large"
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
        "the scheduler starves loop {loop} while it tries again and again for {others}, and that error grows "
        "faster than such a wait becomes improbable. Let a large error go first"
    )
    SEEMS_TO_STARVE = (
        "the agent gives up on {loops} at large errors. So its true cost is likely infinite, and this figure "
        "holds only for the steps that were run. Serve a loop with p_max whenever its error is large or, if "
        "the agent's observations are not scaled, train on DoSPowerNetworkScaled-v0"
    )
    IN_LOOPS = "in {loops}, {finding}"
    WIDE_NETWORK_BRACKET = "the bracket is wide: the index policy may be {share:.1%} above J*"

    def __call__(self, **facts: Any) -> "Finding":
        return Finding(self, facts)


class Finding(NamedTuple):
    kind: Kind
    facts: dict[str, Any]

    def __str__(self) -> str:
        return self.kind.value.format(**self.facts)
