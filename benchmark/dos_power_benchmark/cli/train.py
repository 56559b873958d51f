"""`dos-power train`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import dos_power_agents as agents
from dos_power_agents.run import Settings
from dos_power_agents.sweep import run_name
from dos_power_benchmark._lib import disk
from dos_power_benchmark.cli import options
from dos_power_benchmark.reports.sweeps import sweep_text
from dos_power_env import InputError

_RUNS = Path("runs")


def train(
    scenario: options.Source = None,
    changes: options.Changes = None,
    algo: Annotated[
        list[str] | None, Option(metavar="LIST", help="ppo (the default), sac or td3, or several.")
    ] = None,
    lam: options.Lams = None,
    seed: Annotated[int | None, Option(help="The seed of one run. Default: 0.")] = None,
    seeds: Annotated[
        str | None, Option(metavar="LIST", help="A count, as in 5, or seeds, as in 3,7 or 10-14.")
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps, in place of the recipe's.")] = None,
    history: Annotated[int | None, Option(help="Past steps of attack and power shown to the agent.")] = None,
    hyper: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Change any entry of the recipe. Repeatable.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The run's folder, or the parent of several. Default: under runs."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    overwrite: options.Overwrite = False,
    jobs: Annotated[int | None, Option(help="Runs at a time. Default: one per core.")] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
) -> None:
    """Train agents with Stable-Baselines3, and score them against the optimum."""
    if seed is not None and seeds is not None:
        raise InputError("give either --seed or --seeds")
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite")
    problems, algos = options.scenarios(scenario, changes, lam), options.listed(algo)
    recipe = options.assignments("--hyper", hyper)
    recipe |= {name: value for name, value in (("steps", steps), ("history", history)) if value is not None}
    try:
        if seeds is not None or cluster is not None or len(algos) > 1 or len(problems) > 1:
            sweep = agents.train_many(
                problems[0],
                algos or ["ppo"],
                [seed or 0] if seeds is None else options.seed_list(seeds),
                [s.lam for s in problems],
                out=out or _RUNS,
                recipe=recipe,
                jobs=jobs,
                cluster=cluster,
                overwrite=overwrite,
                progress=True,
            )
            _report(sweep, out or _RUNS)
            return
        s = problems[0]
        if resume and out and (out / "run.json").exists():  # what is not given again is taken from the run
            saved = Settings.saved_in(out)
            s = s if scenario or changes or lam else saved.scenario
            algos, seed = algos or [saved.algo], saved.seed if seed is None else seed
            recipe = saved.recipe | recipe
        wanted = Settings.checked(s, algos[0] if algos else "ppo", seed or 0, recipe)
        folder = out or _RUNS / run_name(wanted)
        if resume and not (folder / "run.json").exists():
            raise InputError(
                f"there is no run to resume in {folder}. Start one without --resume, "
                "or, to go on with several runs, repeat the command that started them"
            )
        run = agents.train(
            s,
            wanted.algo,
            out=folder,
            seed=wanted.seed,
            recipe=recipe,
            resume=resume,
            overwrite=overwrite,
            progress=True,
        )
        print(sweep_text(agents.Sweep([run], {})))
    except KeyboardInterrupt:
        print(
            "interrupted: repeat the command with --resume to go on from the last checkpoint", file=sys.stderr
        )
        raise Exit(130) from None


def _report(sweep: agents.Sweep, folder: Path) -> None:
    if sweep.runs:
        print(sweep_text(sweep))
        disk.write_csv(folder / "summary.csv", sweep.summary())
    for failed, reason in sweep.failures.items():
        print(f"error: {failed} failed, and is not in the report: {reason}", file=sys.stderr)
    if sweep.failures:
        raise Exit(1)
