"""Train PPO on 20 loops, and score each agent on 200 loops of the same kinds. Usage: transfer.py FOLDER"""

import sys

from dos_power_agents import train_many
from dos_power_baselines import IndexPolicy, compare
from dos_power_env import Network


def resized(loops: int) -> Network:
    """The preset `large-network` with this many loops, and still one channel for every five."""
    fields = Network.load("large-network").to_dict()
    tables = [table | {"count": loops // len(fields["loop"])} for table in fields["loop"]]
    return Network.load(fields | {"loop": tables, "channels": loops // 5})


if __name__ == "__main__":
    runs = train_many(resized(20), seeds=range(3), out=sys.argv[1], plot=False, progress=True).runs
    large = resized(200)
    agents = {f"seed {run.agent.about['seed']}": run.agent for run in runs}
    costs = compare(large, agents, optimum=IndexPolicy(large)).costs
    for run, (name, cost) in zip(runs, costs.items(), strict=True):
        gap = f"{run.gap.value:.2%} ± {run.gap.error:.2%}" if run.gap else "unknown"
        print(f"{name} on 20 loops: gap {gap}, with a bracket of {run.cost.bracket_width:.2%}")
        print(f"{name} on 200 loops: {cost}")
