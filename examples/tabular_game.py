"""Two minimax-Q learners play the jamming game by ages, and their exploitability is drawn against the steps.

Needs the extra `game`. Usage: python tabular_game.py [steps]. It writes exploitability.png.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linprog

from dos_power_baselines import exploitability
from dos_power_env import Scenario
from dos_power_env.game import parallel_env

AGES = 6  # Older ages share the last row of each table.
EXPLORATION = 0.6
PLANNING_INTERVAL = 250  # A learner solves its matrix games again after this many steps.

scenario = Scenario(objective="estimation", A=1.2, W=1, X0=1, power_levels=[0, 1, 4])
game = parallel_env(scenario, jammer_levels=[0, 4], observe="age", price=0.5)
rng = np.random.default_rng(0)


class MinimaxQ:
    """It learns the worth of each pair of moves at each age, and plays the mix whose worst case is best."""

    def __init__(self, own_moves, other_moves):
        self.q = np.zeros((AGES, own_moves, other_moves))
        self.visits = np.zeros_like(self.q)
        self.values = np.zeros(AGES)
        self.table = np.full((AGES, own_moves), 1 / own_moves)

    def act(self, age):
        mix = self.table[age]
        return rng.choice(len(mix), p=None if rng.random() < EXPLORATION else mix)

    def learn(self, age, own, other, reward, next_age):
        entry = age, own, other
        self.visits[entry] += 1
        target = reward + scenario.gamma * self.values[next_age]
        self.q[entry] += (target - self.q[entry]) / self.visits[entry] ** 0.7

    def plan(self):
        """At each age whose moves have all been tried, maximise v such that mix · Q ≥ v for every reply."""
        _, own, other = self.q.shape
        for age in np.flatnonzero(self.visits.all(axis=(1, 2))):
            best = linprog(
                c=[0] * own + [-1],
                A_ub=np.hstack([-self.q[age].T, np.ones((other, 1))]),
                b_ub=np.zeros(other),
                A_eq=[[1] * own + [0]],
                b_eq=[1],
                bounds=[(0, 1)] * own + [(None, None)],
            )
            self.table[age] = best.x[:-1].clip(0) / best.x[:-1].clip(0).sum()
            self.values[age] = best.x[-1]


def age_now():
    return min(int(game.state()[0]), AGES - 1)


opponents = {"sensor_0": "jammer_0", "jammer_0": "sensor_0"}
learners = {
    name: MinimaxQ(len(game.moves[name]), len(game.moves[other])) for name, other in opponents.items()
}
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
checkpoints = np.geomspace(100, steps, 16).round().astype(int).tolist()
curves = {name: {} for name in learners}

game.reset(seed=0)
for step in range(1, steps + 1):
    age = age_now()
    actions = {name: learner.act(age) for name, learner in learners.items()}
    _, rewards, *_ = game.step(actions)
    for name, learner in learners.items():
        learner.learn(age, actions[name], actions[opponents[name]], rewards[name], age_now())
        if step % PLANNING_INTERVAL == 0:
            learner.plan()
        if step in checkpoints:
            curves[name][step] = exploitability(game, name, learner.table).value
    if not game.agents:
        game.reset()

print("The game's value is", game.game_value)
figure = Figure(figsize=(6.4, 3.4), layout="constrained")
axes = figure.subplots()
for name, curve in curves.items():
    print(f"{name}: exploitability {curve[100]:.4f} at first, and {curve[steps]:.4f} after {steps:,} steps")
    axes.loglog(list(curve), list(curve.values()), marker="o", label=name)
axes.set(xlabel="steps", ylabel="exploitability")
axes.legend()
figure.savefig("exploitability.png", dpi=150)
