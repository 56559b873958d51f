"""`dos-power ladder`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dos_power_benchmark.cli import options
from dos_power_benchmark.ladders.files import FILES
from dos_power_benchmark.ladders.recipes import ladder_of_recipes
from dos_power_benchmark.ladders.tasks import ALL_TASKS


def ladder(
    algo: options.Algos = None,
    seeds: Annotated[
        str, Option(metavar="LIST", help="A count, as in 5, or seeds, as in 3,7 or 10-14.")
    ] = "5",
    task: Annotated[
        list[str] | None,
        Option(
            metavar="LIST",
            help=f"The tier basic (the default), hard or channels, or some of {', '.join(ALL_TASKS)}.",
        ),
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps, in place of each recipe's.")] = None,
    out: options.Out = Path("runs/ladder"),
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Start these runs again.")] = False,
    accuracy: options.Accuracy = "standard",
) -> None:
    """Train and score algorithms on fixed tasks, over seeds. Repeat the command to resume."""
    try:
        report, failures = ladder_of_recipes(
            options.listed(algo) or ["ppo"],
            options.seed_list(seeds),
            options.listed(task) if task else None,
            out,
            steps=steps,
            jobs=jobs,
            cluster=cluster,
            overwrite=overwrite,
            accuracy=accuracy,
        )
    except KeyboardInterrupt:
        change = " without --overwrite" if overwrite else ""
        print(f"interrupted: to go on from the checkpoints, repeat the command{change}", file=sys.stderr)
        raise Exit(130) from None
    print(report)
    if report.trials:
        print(f"Wrote {', '.join(FILES)} in {out}")
    for folder, reason in failures.items():
        print(f"error: {folder} failed, and is not in the report: {reason}", file=sys.stderr)
    if failures:
        raise Exit(1)
