import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.signal

from dos_power_baselines import CEController
from dos_power_env import InputError, ModelWarning, Scenario
from helpers import SKEWED, random_plant

NOISE = {"W": 0.01, "X0": 0.1}


def test_the_papers_gains():
    controller = CEController(Scenario())
    np.testing.assert_allclose(
        controller.P, [[61.79738058, 4.03558802], [4.03558802, 17.59536451]], rtol=1e-8
    )
    np.testing.assert_allclose(controller.L, [[4.30984994, -1.19823965]], rtol=1e-8)


@pytest.mark.parametrize(
    ("A", "Q", "P"),
    [
        ([[0, 1], [0, 0]], [[1, 2], [2, 4]], [[1, 2], [2, 2 + 5**0.5]]),
        ([[0, 1e6], [0, 0]], np.eye(2), np.diag([1, 1 + 1e12])),
    ],
)
def test_published_riccati_solutions(A, Q, P):
    """Examples 1.3 and 2.3 of the DAREX collection. They are undiscounted, so √γ is divided out."""
    root = 0.5**0.5
    s = Scenario(A=np.divide(A, root), B=np.divide([0, 1], root), Q=Q, gamma=0.5, **NOISE)
    np.testing.assert_allclose(CEController(s).P, P, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore:A − BL")
@pytest.mark.parametrize("seed", range(6))
def test_the_solution_satisfies_the_riccati_equation(seed):
    s = Scenario(**random_plant(np.random.default_rng(seed), 1 + seed))
    c = CEController(s)
    np.testing.assert_allclose(c.P, s.Q + s.gamma * s.A.T @ c.P @ s.A - c.Sigma, atol=1e-8 * c.P.max())
    np.testing.assert_allclose(CEController(s.replace(horizon=400)).L, c.L, rtol=1e-6)


@pytest.mark.parametrize(
    ("fields", "shape"),
    [
        ({"B": [0.1, 0.1]}, (2, 1)),
        ({"A": 1.2, "B": 1, **NOISE}, (1, 1)),
        ({"A": [[2]], "B": [1, 2], "W": 1, "X0": [[1]]}, (1, 2)),
        ({"A": [[1, 1], [0, 1]], "B": [[0], [1]], "W": [[1, 0], [0, 1]], "X0": 1}, (2, 1)),
    ],
)
def test_loose_shapes_are_accepted(fields, shape):
    assert Scenario(**fields).B.shape == shape


def test_rounding_is_symmetrised():
    Q = Scenario(Q=[[1, 0.1], [0.1 + 1e-12, 1]]).Q
    assert Q[0, 1] == Q[1, 0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"Q": [[1, 0.1], [0.5, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite, got an eigenvalue of -1"),
        ({"R": 0}, "R must be positive definite"),
        ({"R": np.eye(2)}, "R must be 1×1.*got 2×2"),
        ({"A": 1.2 * np.eye(2), "B": [1, 1], **NOISE}, "not stabilisable.* 1.2"),
        ({"A": 2, "B": 1, "Q": 0, **NOISE}, "not detectable.* mode of A at 2"),
        ({"W": [[np.nan, 0], [0, 1]]}, "W must be finite"),
        ({"B": [1, 2, 3]}, "B must have 2 rows.*list of 3"),
        ({"A": [[1, 2], [3]]}, "A must be numbers in rows of equal length"),
        ({"A": 1.5}, "B and W and X0 must be given"),
        ({"lam": 0}, "lam must be .*greater than 0, got 0"),
        ({"lam": "1"}, "lam must be a finite number"),
        ({"gamma": 1.01}, "gamma must be .*at most 1"),
        ({"attack": {"kind": "constant", "value": -1}}, "attack.value must be .*at least 0, got -1"),
        ({"lamda": 0.1}, "Did you mean 'lam'"),
        ({"observe_attack": "no"}, "true or false"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**9}, "from 1 to 10,000"),
        ({"A": np.eye(1001), "B": 1, **NOISE}, "number of states .* 1 to 1,000"),
    ],
)
def test_refusals_name_the_cause(fields, message):
    with pytest.raises(InputError, match=message):
        Scenario(**fields)


def test_a_drifting_plant_warns():
    with pytest.warns(ModelWarning, match="drifts away"):
        Scenario(A=1.04, B=0.01, **NOISE)


def test_a_scenario_is_frozen_and_owns_its_arrays():
    W = np.eye(2)
    s = Scenario(W=W)
    W[0, 0] = 5
    assert s.W[0, 0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        s.lam = 2
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(s)).A[0, 0] = 0


def test_defaults_follow_a_change():
    assert Scenario().replace(Q=3).Q_N[0, 0] == 3
    assert Scenario(Q_N=2).replace(Q=3).Q_N[0, 0] == 2
    assert Scenario(**Scenario(**SKEWED).to_dict()) == Scenario(**SKEWED) != Scenario()


@pytest.mark.parametrize("build", [control.ss, scipy.signal.StateSpace])
def test_state_space_objects_are_sampled_by_zero_order_hold(build):
    system = build([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
    s = Scenario.from_state_space(system, 0.5, **NOISE)
    np.testing.assert_allclose(np.hstack([s.A, s.B]), [[1, 0.5, 0.125], [0, 1, 0.5]], atol=1e-14)
    assert Scenario.from_state_space(build(s.A, s.B, [[1, 0]], [[0]], dt=0.5), **NOISE) == s
    with pytest.raises(InputError, match="give a sampling_time"):
        Scenario.from_state_space(system, **NOISE)


def test_an_unspecified_timebase_is_the_users_to_state():
    system = control.ss([[0.5]], [[1]], [[1]], [[0]], dt=None)
    with pytest.raises(InputError, match=r"unspecified.*system\.dt = True"):
        Scenario.from_state_space(system, **NOISE)
    with pytest.warns(ModelWarning, match="taken as continuous"):
        assert pytest.approx(np.e) == Scenario.from_state_space(system, 2, **NOISE).A
    system.dt = True
    assert Scenario.from_state_space(system, **NOISE).A == 0.5


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist])
def test_the_tolerance_follows_the_precision(convert):
    for C in np.random.default_rng(0).normal(size=(10, 2, 4)).astype(np.float32):
        s = Scenario(A=0.5 * np.eye(4), B=1, Q=convert(C.T @ C), **NOISE)
        np.testing.assert_allclose(s.Q, C.T @ C, atol=1e-5)
        assert Scenario(**s.to_dict()) == s
    for Q in (np.array([[1, 1 + 1e-7], [1 + 1e-7, 1]]), np.float32([[1, 1.001], [1.001, 1]])):
        with pytest.raises(InputError, match="semidefinite"):
            Scenario(Q=convert(Q))


def test_the_cart_pole_is_gymnasiums_near_upright():
    import gymnasium as gym

    s, env = Scenario.load("cart-pole"), gym.make("CartPole-v1").unwrapped
    env.reset(seed=0)
    env.state = start = np.array([1e-3, 2e-3, 3e-3, -1e-3])
    env.tau, env.force_mag = 0.05 / 1000, 0.01
    for _ in range(1000):
        env.step(1)
    np.testing.assert_allclose(env.state, s.A @ start + s.B[:, 0] * 0.01, rtol=1e-3)
