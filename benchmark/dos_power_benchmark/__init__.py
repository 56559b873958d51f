"""Every baseline and any policies of your own on one scenario, with their gaps to the optimum."""

from dos_power_benchmark._benchmark import benchmark
from dos_power_benchmark._report import Report, Row, load_results

__all__ = ["Report", "Row", "benchmark", "load_results"]
