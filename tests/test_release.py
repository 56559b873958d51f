"""A program written against an earlier release keeps working, and keeps its seeded episodes."""

import json
from importlib import metadata

import numpy as np
import pytest

import released
from dos_power_baselines import Greedy, expected_cost
from dos_power_benchmark import benchmark
from dos_power_env import Attack, Scenario
from helpers import FIXTURES, ROOT

RECORDS = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(FIXTURES.glob("release-*.json"))]


@pytest.mark.parametrize("case", sorted({case for record in RECORDS for case in record["episodes"]}))
def test_seeded_episodes_stay_the_same(case):
    today = released.episodes(case)
    for expected in (record["episodes"][case] for record in RECORDS if case in record["episodes"]):
        np.testing.assert_allclose(today, expected, rtol=1e-6, atol=1e-9)


def test_this_release_has_a_record_and_a_citation():
    release = metadata.version("dos-power-env")
    assert (FIXTURES / f"release-{release.rpartition('.')[0]}.json").exists()
    assert f"version: {release}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_formats_never_go_back_and_tiers_never_change():
    for record in RECORDS:
        for name, version in record.get("formats", {}).items():
            assert released.formats()[name] >= version
        for name, tasks in record.get("tiers", {}).items():
            assert list(released.TIERS[name]) == tasks


@pytest.mark.parametrize("record", RECORDS)
def test_public_names_keep_their_parameters(record):
    today = released.public_names()
    assert set(record["names"]) <= set(today)
    for name, before in record["names"].items():
        if before is None:
            continue
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        # The default action mode follows the scenario. It is "amplitude" where the power is continuous.
        before = [[*p[:2], "None"] if p[0] == "action_mode" else p for p in before]
        assert all(p in today[name] for p in before), name
        added = [p for p in today[name] if p not in before]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize("record", RECORDS)
def test_commands_keep_their_flags(record):
    today = released.flags()
    for command, before in record["flags"].items():
        assert before.items() <= today[command].items(), command


@pytest.mark.parametrize("record", RECORDS)
def test_fingerprints_stay_the_same(record):
    """Saved agents and runs name their scenario by it."""
    today = {name: s.fingerprint for name, s in released.scenarios().items()}
    assert record["fingerprints"].items() <= today.items()
    assert record["fields"] == Scenario().to_dict()


class Steady(Attack):
    """An attack with nothing but the two methods that are required."""

    kind = "steady"

    def __init__(self, level):
        self.level = self.mean = self.peak = level

    def start(self, u):
        return self.level + 0 * u, 0 * u

    def step(self, state, power, u):
        return self.level + 0 * u, state


def test_a_users_attack_needs_only_start_and_step():
    mine, known = Scenario(attack=Steady(0.5)), Scenario(attack={"kind": "constant", "value": 0.5})
    row = benchmark(mine, episodes=100)["greedy"]
    assert row.cost == pytest.approx(expected_cost(known, Greedy(known)).value, abs=2 * row.error)
