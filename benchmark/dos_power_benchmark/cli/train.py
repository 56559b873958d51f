"""`dos-power train`."""

import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import dos_power_agents as agents
from dos_power_agents.runs import report_files
from dos_power_agents.runs.run_folder import read_settings
from dos_power_agents.runs.settings import Request
from dos_power_benchmark._lib import disk
from dos_power_benchmark.cli import options
from dos_power_benchmark.reports.sweeps import sweep_text
from dos_power_env import InputError, Scenario
from dos_power_env.network import lam_in

_RUNS = Path("runs")
# Two releases, or two machines, find the λ of a mean power to within this relative difference.
_SAME_LAM = 1e-3


def train(
    scenario: options.Source = None,
    changes: options.Changes = None,
    algo: options.Algos = None,
    lam: options.Lams = None,
    mean_power: options.MeanPowers = None,
    seed: Annotated[int | None, Option(help="The seed of one run. Default: 0.")] = None,
    seeds: Annotated[
        str | None, Option(metavar="LIST", help="A count, as in 5, or seeds, as in 3,7 or 10-14.")
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps, in place of the recipe's.")] = None,
    history: Annotated[int | None, Option(help="Past steps of attack and power shown to the agent.")] = None,
    acks: Annotated[bool, Option("--acks", help="Also show which past packets arrived.")] = False,
    hyper: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Change any entry of the recipe. Repeatable.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The run's folder, or the parent of several. Default: under runs."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    accuracy: options.Accuracy = "standard",
    plot: Annotated[bool, Option(help="Draw each run's curve.png.")] = True,
) -> None:
    """Train agents with Stable-Baselines3, and score them against the optimum."""
    if seed is not None and seeds is not None:
        raise InputError("give either --seed or --seeds")
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite")
    # The accuracy is left out here: it would move the λ of a mean power, and so change the agent.
    problems = options.scenarios(scenario, changes, lam, mean_power)
    algos = options.listed(algo)
    if mean_power:
        problems = [_as_stored(problem, out or _RUNS) for problem in problems]
    flags = {"steps": steps, "history": history, "acks": True if acks else None}
    overrides = options.assignments("--hyper", hyper)
    overrides |= {name: value for name, value in flags.items() if value is not None}
    is_sweep = seeds is not None or cluster is not None or len(algos) > 1 or len(problems) > 1
    try:
        if is_sweep:
            sweep = agents.train_many(
                problems[0],
                algos or ["ppo"],
                [seed or 0] if seeds is None else options.seed_list(seeds),
                [lam_in(problem.to_dict()) for problem in problems],
                out=out or _RUNS,
                recipe=overrides,
                jobs=jobs,
                cluster=cluster,
                overwrite=overwrite,
                accuracy=accuracy,
                plot=plot,
                progress=True,
            )
            _report(sweep, out or _RUNS)
        else:
            given_scenario = problems[0] if scenario or changes or lam or mean_power else None
            given_algo = algos[0] if algos else None
            request = _one_run(given_scenario, given_algo, seed, overrides, out if resume else None)
            _train_one(request, out or _RUNS / request.name, resume, overwrite, accuracy, plot)
    except KeyboardInterrupt:
        flag = "--resume in place of --overwrite" if overwrite else "--resume"
        print(f"interrupted: to go on from the checkpoint, repeat the command with {flag}", file=sys.stderr)
        raise Exit(130) from None


def _as_stored(problem: Scenario, folder: Path) -> Scenario:
    """The scenario of a stored run that differs only in the last digits of λ, or else the one given."""
    for path in (*folder.glob("run.json"), *sorted(folder.glob("*/run.json"))):
        with suppress(InputError, KeyError, TypeError):  # A damaged run is reported only if it is asked for.
            stored = read_settings(path.parent)
            lam = stored["scenario"]["lam"]
            if math.isclose(lam, problem.lam, rel_tol=_SAME_LAM):
                candidate = problem.replace(lam=lam)
                if candidate.fingerprint == stored["fingerprint"]:
                    return candidate
    return problem


def _one_run(
    scenario: Scenario | None,
    algo: str | None,
    seed: int | None,
    overrides: dict[str, Any],
    resumed: Path | None,
) -> Request:
    """What is not given comes from the run in the folder `resumed`, or else from the defaults."""
    if resumed is None or not (resumed / "run.json").exists():
        return Request.checked(scenario, algo or "ppo", seed or 0, overrides)
    stored = read_settings(resumed)
    return Request.checked(
        scenario or stored["scenario"],
        algo or stored["algo"],
        stored["seed"] if seed is None else seed,
        overrides,
    )


def _train_one(
    request: Request, folder: Path, resume: bool, overwrite: bool, accuracy: str, plot: bool
) -> None:
    if resume and not (folder / "run.json").exists():
        raise InputError(
            f"there is no run to resume in {folder}. Start one without --resume, "
            "or, to go on with several runs, repeat the command that started them"
        )
    run = agents.train(
        request.scenario,
        request.algo,
        out=folder,
        seed=request.seed,
        recipe=request.overrides,
        resume=resume,
        overwrite=overwrite,
        accuracy=accuracy,
        plot=plot,
        progress=True,
    )
    print(sweep_text(agents.Sweep([run], {})))


def _report(sweep: agents.Sweep, folder: Path) -> None:
    if sweep.runs:
        print(sweep_text(sweep))
        report_files.write_or_warn(folder / "summary.csv", lambda path: disk.write_csv(path, sweep.summary()))
    for failed, reason in sweep.failures.items():
        print(f"error: {failed} failed, and is not in the report: {reason}", file=sys.stderr)
    if sweep.failures:
        raise Exit(1)
