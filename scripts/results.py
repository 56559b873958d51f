"""Measure the costs in docs/results.md. Usage: results.py DATA RUNS [SECTION ...]

DATA is the folder of the public plants and traces, and RUNS one for the agents that are trained.
"""

import sys
from pathlib import Path

from dos_power_agents import train
from dos_power_baselines import (
    Greedy,
    IndexPolicy,
    InformedValueIteration,
    ValueIteration,
    approximate,
    compare,
    expected_cost,
)
from dos_power_env import Network, Scenario

ROOT = Path(__file__).resolve().parent.parent
DATA, RUNS = (Path(folder).resolve() for folder in sys.argv[1:3])
SNIFFER = {"noise_floor_dbm": -94, "rows": True, "skip_columns": ["SF"], "empty": "hold"}


def measured(name: str, **fields: object) -> dict[str, object]:
    return {
        "kind": "trace",
        "file": str(DATA / name),
        "unit": "dBm",
        "noise_floor_dbm": -98,
        "split": 0.5,
    } | fields


def learning() -> None:
    print(train(Scenario(horizon=100, gamma=1), out=RUNS / "horizon", resume=True, plot=False).cost)


def plants() -> None:
    scenarios = {
        "batch reactor": Scenario.load("batch-reactor"),
        "at 0.01 s": Scenario.load("batch-reactor", sampling_time=0.01, gamma=0.99),
        "cart-pole": Scenario.load("cart-pole"),
    }
    for name, lam in (("he1.mat", 0.06), ("ac9.mat", 50)):
        path = DATA / name
        scenarios[name] = Scenario.load(path, B=f"{path}:B2", sampling_time=0.1, W=0.001, X0=0.01, lam=lam)
    for name, scenario in scenarios.items():
        optimum = ValueIteration(scenario)
        greedy = expected_cost(scenario, Greedy(scenario), optimum=optimum)
        print(f"{name}: bracket {optimum.bracket}; fitted {optimum.cost}; greedy {greedy}")


def jammers() -> None:
    periodic = Scenario.load(ROOT / "examples/jammers/periodic.toml")
    print("periodic, informed:", InformedValueIteration(periodic).cost)
    for name, scenario in (("periodic", periodic), ("trace", Scenario(attack=measured("meyer-heavy.txt")))):
        policies = {
            "greedy": Greedy(scenario),
            "i.i.d.": ValueIteration(approximate(scenario)),
            "Markov": ValueIteration(approximate(scenario, "markov")),
            "PPO": train(scenario, out=RUNS / name, recipe={"history": 8}, resume=True, plot=False).agent,
        }
        comparison = compare(scenario, policies)
        print(name, *(f"\n  {row}: {cost}" for row, cost in comparison.costs.items()))
        print("  Markov − PPO:", comparison.difference("Markov", "PPO"))


def traces() -> None:
    attacks = (
        measured("meyer-heavy.txt"),
        measured("TTX4-DemoNoiseTrace.txt"),
        measured("insectt_periodic1_sniffer1.csv", **SNIFFER),
    )
    for attack in attacks:
        scenario = Scenario.load("hidden-jammer", attack=attack)
        policies = {kind: ValueIteration(approximate(scenario, kind)) for kind in ("iid", "markov")}
        comparison = compare(scenario, policies, episodes=20_000)
        print(attack["file"], *(f"\n  {row}: {cost}" for row, cost in comparison.costs.items()))
        print("  gain:", comparison.difference("iid", "markov"))


def networks() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from networks import bursty_network, reference_network

    factory = Network.load(ROOT / "tests/fixtures/factory.toml")
    cases = {f"errors, 0.9, {loops}": reference_network(loops, loops // 4) for loops in (20, 100, 1_000)}
    cases |= {f"{x}s, 1, 100": reference_network(100, 25, gamma=1, observe=x) for x in ("error", "age")}
    cases |= {f"factory by {x}s": factory.replace(observe=x) for x in ("error", "age")}
    cases |= {"bursty": bursty_network()} | {x: Network.load(x) for x in ("large-network", "fading-network")}
    for name, network in cases.items():
        index = IndexPolicy(network)
        print(f"{name}: bracket {index.bracket}; bound {index.lower_bound}; index {index.cost}")
    for name in ("small-network", "hopping-jammer"):
        optimum = ValueIteration(name)
        print(f"{name}: J* {optimum.cost}; index {expected_cost(name, IndexPolicy(name), optimum=optimum)}")


for section in (learning, plants, jammers, traces, networks):
    if section.__name__ in sys.argv[3:] or not sys.argv[3:]:
        print(f"== {section.__name__}", flush=True)
        section()
