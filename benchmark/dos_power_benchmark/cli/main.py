"""The `dos-power` command. Results go to standard output; progress, warnings and errors to standard error."""

import io
import os
import sys
import textwrap
import traceback
import warnings
from contextlib import redirect_stdout
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option, Typer

import dos_power_baselines as baselines
from dos_power_agents.algorithms.recipe import RECIPES
from dos_power_agents.saved.named_policy import load_policy
from dos_power_baselines.api import BASELINES, Baseline, enough_power, lineup, methods_for
from dos_power_benchmark import scoring, varying
from dos_power_benchmark._lib import SPELL_OUT, checks, disk, progress_lines
from dos_power_benchmark.cli import check_network, options
from dos_power_benchmark.cli.check import findings
from dos_power_benchmark.cli.ladder import ladder
from dos_power_benchmark.cli.train import train
from dos_power_benchmark.reports.report import Report, Reports, results_document
from dos_power_env import InputError, Network
from dos_power_env.network import lam_in

app = Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_POLICY = "A saved agent's folder, module:name, file.py:name, a Stable-Baselines3 zip or a zoo folder"


def _print_version(wanted: bool) -> None:
    if wanted:
        print(metadata.version("dos-power-env"))
        raise Exit


@app.callback()
def _common(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Transmit-power scheduling under a jamming attack, scored against the true optimum."""


@app.command()
def benchmark(
    scenario: options.Source = None,
    changes: options.Changes = None,
    agent: Annotated[
        list[str] | None, Option(metavar="POLICY", help=f"{_POLICY}. NAME=POLICY names its row. Repeatable.")
    ] = None,
    allow_pickle: options.AllowPickle = False,
    shipped: Annotated[bool, Option(help="Score the shipped agents too, on the paper's example.")] = True,
    vary: options.Vary = None,
    lam: options.Lams = None,
    mean_power: options.MeanPowers = None,
    seed: options.Seed = 0,
    episodes: Annotated[
        int | None, Option(help="Monte Carlo episodes. Default: until the error is 0.3%.")
    ] = None,
    worst_case: Annotated[
        bool, Option("--worst-case", help="Add each policy's cost under the worst jammer, and a minimax row.")
    ] = False,
    jammer_peak: Annotated[
        float | None, Option(help="That jammer's peak power. Default: the attack's.")
    ] = None,
    jammer_mean: Annotated[float | None, Option(help="Its mean power. Default: the attack's.")] = None,
    accuracy: options.Accuracy = "standard",
    json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write JSON, CSV, LaTeX and plots here.")] = None,
    pdf: options.Pdf = False,
    resume: Annotated[bool, Option("--resume", help="Keep the points of a sweep that --out holds.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Score the baselines and your own policies, and give each one's gap to the optimum."""
    if vary and (lam or mean_power):
        raise InputError("--vary cannot go with --lam or --mean-power. Fix λ with --set lam=VALUE")
    if (pdf or resume) and not out:
        raise InputError("--pdf and --resume need --out")
    problems = options.scenarios(scenario, changes, lam, mean_power, accuracy)
    sweep = _sweep(problems, vary, resume)
    if out and not sweep:
        from dos_power_benchmark.reports import files  # matplotlib is slow to import

        disk.require_free(out, files.FILES, overwrite)
    limits = {name: x for name, x in (("peak", jammer_peak), ("mean", jammer_mean)) if x is not None}
    methods = methods_for(problems[0])
    taken = {*lineup(methods), *RECIPES}.intersection(methods.reserved)
    settings: dict[str, Any] = {
        "shipped": shipped,
        "seed": seed,
        "episodes": episodes,
        "progress": True,
        "accuracy": accuracy,
        "worst_case": limits or worst_case,
    }
    stdout = sys.stdout
    reports = Reports()

    def show(report: Report) -> None:
        """Print each table as soon as it is ready, so that an interrupted sweep has shown its points."""
        if not json:
            print(f"\n{report}" if reports else report, file=stdout, flush=True)
        reports.append(report)

    with redirect_stdout(sys.stderr):  # a user's policy may print
        policies = {
            name + " (--agent)" * (name in taken): load_policy(source, allow_pickle)
            for name, source in options.named_policies(agent or ())
        }
        if sweep:
            settings |= {"out": out, "resume": resume, "overwrite": overwrite, "pdf": pdf}
            varying.vary(problems[0], *sweep, policies, callback=show, **settings)
        else:
            show(scoring.benchmark(problems[0], policies, **settings))
    if json:
        print(disk.json_text(results_document(reports)).rstrip())
    if out and not sweep:
        files.write_tables(out, reports)
        files.write_figures(out, reports, pdf)


def _sweep(problems: list[Any], vary: list[str] | None, resume: bool) -> tuple[str, list[Any]] | None:
    """The field and the values to sweep, if any. Several problems differ only in λ."""
    if len(problems) > 1:
        if vary:
            raise InputError("--vary sweeps one field, so it cannot go with several values of lam")
        return "lam", [lam_in(problem.to_dict()) for problem in problems]
    if resume and not vary:
        raise InputError("--resume goes on with a sweep, so it needs --vary or several values of λ")
    return options.varied(vary) if vary else None


app.command()(train)
app.command()(ladder)


@app.command()
def simulate(
    scenario: options.Source = None,
    changes: options.Changes = None,
    policy: Annotated[
        str | None,
        Option("--policy", "--agent", help=f"A baseline's name, by default greedy. Or: {_POLICY}."),
    ] = None,
    allow_pickle: options.AllowPickle = False,
    mean_power: options.MeanPowers = None,
    steps: Annotated[int | None, Option(help="Default: the horizon, or 100.")] = None,
    seed: options.Seed = 0,
    out: options.Out = Path("results/simulation"),
    pdf: options.Pdf = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the closed loop once, and write it as CSV and as a figure."""
    from dos_power_benchmark.reports import trajectory

    s = _one_scenario(scenario, changes, mean_power)
    disk.require_free(out, [*trajectory.FILES, "simulation.pdf"], overwrite)
    methods = methods_for(s)
    name = policy or methods.greedy_row
    named = lineup(methods)
    if name == "value-iteration":  # A network's table has this row only once its optimum is solved.
        named.setdefault(name, Baseline(BASELINES[name]))
    if Path(name).exists() and name not in methods.reserved:
        named.pop(name, None)
    if not (Path(name).exists() or set(name) & set(":./\\")):
        checks.choice("policy", name, [*named, *RECIPES])
    if name in named and named[name].sees_attack:
        raise InputError(f"{name} needs to see the attack, which this scenario hides")
    scheduler = named[name].policy(s, seed) if name in named else load_policy(name, allow_pickle)
    scheduler = scheduler.for_scenario(s) if hasattr(scheduler, "for_scenario") else scheduler
    if isinstance(scheduler, tuple):
        raise InputError(f"{name} acts only in its own environment: `dos-power benchmark` can score it there")
    run = baselines.simulate(s, scheduler, steps=steps, seed=seed)
    trajectory.write_simulation(out, name, run, s, pdf)
    packets = np.count_nonzero(run.power) if run.by_loop else run.delivered.size
    print(f"{run.delivered.sum()} of {packets} packets arrived")
    print(f"Wrote {' and '.join(trajectory.FILES)}{', with a PDF,' * pdf} in {out}")


@app.command()
def reproduce(
    out: options.Out = Path("figures"),
    trials: Annotated[int, Option(help="Monte Carlo trials for each point.")] = 20_000,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw the paper's five result figures with the true optimum added, and a map of the power."""
    from dos_power_benchmark.paper import reproduce as paper

    paper.reproduce(out, trials, seed, overwrite)
    print(f"Wrote {len(paper.FILES)} files in {out}")


@app.command()
def check(
    scenario: options.Source = None, changes: options.Changes = None, mean_power: options.MeanPowers = None
) -> None:
    """Describe a scenario or a network: its unstable modes, and the power and the channels that it needs."""
    s = _one_scenario(scenario, changes, mean_power)
    with progress_lines(lambda: "still checking"):
        found = check_network.findings(s) if isinstance(s, Network) else findings(s)
    for topic, finding in found.items():
        for line in finding.splitlines():
            print(textwrap.fill(line, 100, initial_indent=f"{topic:<16}", subsequent_indent=" " * 16))
    if not all(map(enough_power, set(s.model.loop_models))):
        raise Exit(1)


def _one_scenario(source: str | None, changes: list[str] | None, mean_power: list[str] | None) -> Any:
    s, *others = options.scenarios(source, changes, None, mean_power)
    if others:
        raise InputError("this command takes one value of lam")
    return s


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # for consoles with no Greek letters
    warn_once = cache(lambda text: print(f"warning: {text}", file=sys.stderr))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            app(arguments, prog_name="dos-power")
    except Exception as error:
        if os.environ.get("DOS_POWER_TRACEBACK"):
            raise
        print(f"error: {_explained(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _explained(error: Exception) -> str:
    if isinstance(error, InputError | baselines.ConvergenceError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {error} (in {place.name}, {place.filename}:{place.lineno}). "
        "Set DOS_POWER_TRACEBACK=1 for more"
    )
