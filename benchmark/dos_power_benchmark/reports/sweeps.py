"""The results of training as text."""

from typing import Any

from dos_power_agents import Run, Sweep
from dos_power_baselines.api import INDEX_POLICY, LOWER_BOUND, percent
from dos_power_benchmark.reports.layout import error_of, rounded, table, with_error


def sweep_text(sweep: Sweep) -> str:
    heading = "average cost J" if all(run.cost.average for run in sweep.runs) else "cost J"
    text = table(("run", heading, "error", "gap", "seconds", "method"), map(_one_run, sweep.runs))
    if len(sweep.runs) > 1:
        header = (
            "algorithm",
            "λ",
            "seeds",
            "measure",
            "median",
            "worst",
            "worst seed",
            "mean ± 95% over seeds",
        )
        text += f"\n\n{table(header, map(_over_seeds, sweep.summary()))}"
    if any(map(_could_detect_the_jammer, sweep.runs)):
        text += (
            "\n\nWith --acks an agent sees which packets arrived, and can learn to detect this hidden jammer."
        )
    return text


def _could_detect_the_jammer(run: Run) -> bool:
    fields = run.agent.about["scenario"]
    is_hidden = fields.get("observe_attack") is False
    return is_hidden and fields["attack"]["kind"] in ("markov", "trace") and not run.agent.show


def _one_run(run: Run) -> list[str]:
    cost = run.cost
    return [
        str(run.folder),
        rounded(cost.value, cost.error),
        error_of(cost.value, cost.error),
        _gap(run),
        f"{run.seconds:.0f}",
        f"{cost.method} ({cost.note})" if cost.note else cost.method,
    ]


def _gap(run: Run) -> str:
    if run.gap is None:
        return "no optimum"
    if run.cost.reference == INDEX_POLICY:
        return f"{percent(*run.gap)} to the index policy, which is within {run.cost.bracket_width:.2%} of J*"
    return f"at most {percent(*run.gap)}" if run.cost.reference == LOWER_BOUND else percent(*run.gap)


def _over_seeds(group: dict[str, Any]) -> list[str]:
    gap = group["measure"] != "cost"
    interval = group["interval"]
    median, worst, mean = (
        percent(group[key]) if gap else rounded(group[key], group["error"])
        for key in ("median", "worst", "mean")
    )
    if interval is not None:
        mean = (percent if gap else with_error)(group["mean"], interval)
    labels = (
        group["algo"],
        "" if group["lam"] is None else f"{group['lam']:g}",
        str(len(group["seeds"])),
        group["measure"],
    )
    return [*labels, median, worst, str(group["worst_seed"]), mean]
