"""Every baseline and any policies of your own on one scenario, with their gaps to the optimum."""

from dos_power_benchmark.reports.record import Row
from dos_power_benchmark.reports.report import Report, load_results
from dos_power_benchmark.scoring import benchmark

__all__ = ["Report", "Row", "benchmark", "load_results"]
