import pytest

from dos_power_agents.runs.curve import Curve
from dos_power_env._lib import disk


@pytest.fixture(autouse=True)
def quick_checkpoints(request, monkeypatch):
    """Drawing would take most of a tiny run's time. The mark `draws` keeps the picture."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Curve, "_baseline_costs", lambda self: {})  # only the picture shows them
        monkeypatch.setattr(Curve, "_plot", lambda self, path: disk.write_atomically(path, b"no picture"))
