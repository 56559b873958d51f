"""Every baseline and any policies of your own on one scenario, with their gaps to the optimum."""

from dos_power_benchmark.ladders.files import load_ladder
from dos_power_benchmark.ladders.own import ladder
from dos_power_benchmark.ladders.report import LadderReport
from dos_power_benchmark.ladders.tasks import TASKS as LADDER_TASKS
from dos_power_benchmark.ladders.trial import Score, Trial
from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report, Reports, load_results
from dos_power_benchmark.scoring import benchmark
from dos_power_benchmark.varying import vary

__all__ = [
    "LADDER_TASKS",
    "LadderReport",
    "Report",
    "Reports",
    "Row",
    "Score",
    "Trial",
    "benchmark",
    "ladder",
    "load_ladder",
    "load_results",
    "vary",
]
