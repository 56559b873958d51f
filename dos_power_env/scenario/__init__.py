"""`Scenario`, the presets, and the files that a scenario is read from."""

from dos_power_env.scenario.presets import PRESETS
from dos_power_env.scenario.scenario import Scenario
from dos_power_env.scenario.table_channel import Table
from dos_power_env.scenario.trace import Trace

__all__ = ["PRESETS", "Scenario", "Table", "Trace"]
