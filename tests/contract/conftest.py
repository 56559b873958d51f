"""Which pairs of a kind and a way of scoring each target runs. Together the three targets run them all."""

import pytest

from kinds import KINDS

_MAIN_KINDS = KINDS["loop"], KINDS["network by errors"]
_MAIN_WAYS = None, "function", "rollout of a model"


def pytest_itemcollected(item):
    """`make test` has the main ways. A whole table for a further kind takes so long that it is a survey."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if "kind" not in parameters or any(parameters["kind"] is kind for kind in _MAIN_KINDS):
        return
    way = parameters.get("way")
    if way and item.get_closest_marker("slow"):
        item.add_marker(pytest.mark.survey)
    elif way not in _MAIN_WAYS:
        item.add_marker(pytest.mark.slow)
