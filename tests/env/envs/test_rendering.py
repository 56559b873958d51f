import gymnasium as gym
import matplotlib as mpl
import numpy as np
import pytest

import dos_power_env  # noqa: F401


def test_frames_need_no_display_and_leave_the_backend_alone():
    with mpl.rc_context({"backend": "svg"}):
        env = gym.make("DoSPower-v0", render_mode="rgb_array")
        env.reset(seed=0)
        first = env.render()
        env.step(0.0)
        second = env.render()
        assert mpl.get_backend() == "svg"
    assert first.dtype == np.uint8
    assert first.shape == second.shape == (560, 640, 3)
    assert (first != second).any()
    env.close()
    env.close()


def test_record_video(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.make("DoSPowerFinite-v0", scenario="batch-reactor", horizon=4, render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(4):
        env.step(0.0)
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    with moviepy.VideoFileClip(video) as clip:
        assert clip.duration == pytest.approx(0.5)


def test_human_mode_draws_by_itself_and_closes_its_window(caplog):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    env = gym.make("DoSPower-v0", render_mode="human")
    env.reset(seed=0)
    assert "no window" in caplog.text
    env.step(0.0)
    assert env.render() is None
    assert len(pyplot.get_fignums()) == 1
    env.close()
    assert not pyplot.get_fignums()
