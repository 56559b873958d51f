import pytest

from dos_power_agents.curve import Curve


@pytest.fixture(autouse=True)
def quick_checkpoints(request, monkeypatch):
    """Scoring and drawing would take most of a tiny run's time. The mark `draws` keeps the picture."""
    monkeypatch.setattr("dos_power_baselines.evaluation.infinite._STEPS", 32)
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Curve, "_plot", lambda self, path: path.write_bytes(b"no picture"))
