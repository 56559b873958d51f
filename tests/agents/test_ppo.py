"""Our rollouts, networks and schedules, against Stable-Baselines3's own where it has them."""

import numpy as np
import pytest

from dos_power_agents.algorithms.recipe import recipe_for, scheduled
from dos_power_env import InputError, Scenario

torch = pytest.importorskip("torch")
pytest.importorskip("stable_baselines3")


def learner_for(scenario, algo="ppo", **changes):
    from dos_power_agents.algorithms.learner import Learner

    return Learner(scenario, algo, recipe_for(algo, changes, scenario), 0)


def first_rollout(learner):
    """The buffer after one rollout with no update."""
    learner.model.train = lambda: None
    learner.learn(0, lambda steps: None)
    return learner.model.rollout_buffer


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [(Scenario(horizon=5), {}), (Scenario(), {"episode_steps": 5})],
    ids=["ends", "cut"],
)
def test_without_the_fits_a_rollout_is_that_of_stock_ppo(scenario, changes):
    size = {"steps": 96, "lanes": 8, "n_steps": 12, "batch_size": 96}  # too few samples to fit anything
    ours, stock = (
        first_rollout(learner_for(scenario, control_variate=flag, gae_lambda=0.7, **size, **changes))
        for flag in (True, False)
    )
    for name in ("observations", "actions", "log_probs", "values", "advantages", "returns"):
        np.testing.assert_allclose(getattr(ours, name), getattr(stock, name), rtol=1e-4, atol=1e-4)


def test_the_control_variate_lowers_the_variance_and_keeps_the_mean():
    size = {"steps": 16_384, "lanes": 1024, "n_steps": 16}
    targets = []
    for flag in (True, False):
        learner = learner_for(Scenario(), control_variate=flag, **size)
        policy = learner.model.policy
        with torch.no_grad():
            policy.action_net.bias.fill_(-0.5)  # about half of the packets are lost
        buffer = first_rollout(learner)
        targets.append((buffer.returns - buffer.values).ravel())
    ours, stock = targets
    removed = stock - ours
    assert abs(removed.mean()) < 4 * removed.std() / np.sqrt(removed.size)
    assert removed.std() > 0.05
    assert ours.var() < stock.var() - 0.9 * removed.var()


def test_fast_kernels_change_only_the_rounding():
    size = {"steps": 256, "lanes": 16, "n_steps": 16, "batch_size": 128, "learning_rate": 0.01}
    observations, actions = np.linspace(0, 0.5, 60).reshape(20, 3), []
    for flag in (True, False):
        learner = learner_for(Scenario(), fast_kernels=flag, soap=False, **size)
        learner.learn(0, lambda steps: None)
        actions.append(learner.agent({}).predict(observations)[0])
    assert np.abs(actions[0]).max() > 0.01
    np.testing.assert_allclose(*actions, atol=1e-4)


@pytest.mark.parametrize(("amplitude", "deviation"), [(-1.5, 0.01), (0.0, 0.06), (1.0, 0.21)])
def test_power_noise_grows_with_the_power(amplitude, deviation):
    size = {"steps": 4096, "lanes": 1024, "n_steps": 4}
    learner = learner_for(Scenario(), noise=0.01, power_noise=0.2, **size)
    with torch.no_grad():
        learner.model.policy.action_net.weight.zero_()
        learner.model.policy.action_net.bias.fill_(amplitude)
    assert first_rollout(learner).actions.std() == pytest.approx(deviation, rel=0.05)


def test_a_schedule_passes_geometrically_through_its_values():
    values = [scheduled([16, 1, 4], share) for share in (0, 0.25, 0.5, 0.75, 1, 1.1)]
    assert values == pytest.approx([16, 4, 1, 2, 4, 4])


@pytest.mark.parametrize(
    ("algo", "changes", "message"),
    [
        ("ppo", {"control_variate": "yes"}, "true or false"),
        ("ppo", {"power_noise": -1}, "at least 0"),
        ("ppo", {"noise": [0.1, 0]}, "greater than 0"),
        ("ppo", {"episode_steps": 10}, "has a horizon"),
        ("sac", {"power_noise": 0.1}, "unknown sac hyperparameter"),
        ("td3", {"control_variate": True}, "unknown td3 hyperparameter"),
    ],
)
def test_a_bad_entry_is_refused(algo, changes, message):
    with pytest.raises(InputError, match=message):
        learner_for(Scenario(horizon=20), algo, **changes)


def test_soap_solves_a_badly_conditioned_fit_on_which_adam_stalls():
    from dos_power_agents.algorithms.soap import Soap

    torch.manual_seed(0)
    truth, errors = torch.tensor([[1.0, -1.0, 0.5, 0.0, 2.0, -1.5]]), []
    for optimiser_class in (Soap, torch.optim.Adam):
        weights = torch.zeros(1, 6, requires_grad=True)
        optimiser = optimiser_class([weights], lr=0.01)
        for _ in range(1_600):
            inputs, noise = torch.randn(64, 1) + 0.02 * torch.randn(64, 6), 0.1 * torch.randn(64, 1)
            optimiser.zero_grad()
            (inputs @ (weights - truth).T + noise).square().mean().backward()
            optimiser.step()
        errors.append((weights - truth).norm().item())
    assert errors[0] < 0.3 < 2 < errors[1]


def test_staggered_lanes_cover_the_horizon_in_one_rollout():
    learner = learner_for(
        Scenario(gamma=1, horizon=16), steps=256, lanes=16, n_steps=16, batch_size=64, checkpoints=1
    )
    learner.learn(0, lambda steps: None)
    time_left = learner.model._last_obs[:, -1]
    assert len(np.unique(time_left)) == 16


def test_a_centred_critic_finds_the_size_of_the_values_without_gradients():
    from dos_power_baselines import ConstantPower, expected_cost
    from dos_power_env.envs.scaling import cost_unit

    s = Scenario.load("scalar", gamma=0.99)
    frozen = {"learning_rate": 1e-12, "noise": 1e-3, "power_noise": 1e-3}
    learner = learner_for(s, steps=8_192, lanes=32, n_steps=4, batch_size=128, checkpoints=1, **frozen)
    learner.learn(0, lambda steps: None)
    cost = expected_cost(s, ConstantPower(s, s.p_max / 4))  # an untrained policy's action is about 0
    value = learner.model.policy.predict_values(torch.from_numpy(learner.model._last_obs)).mean().item()
    assert -value * cost_unit(s.error_model) == pytest.approx(cost.value, rel=0.05)
