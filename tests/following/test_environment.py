import numpy as np
import pytest

import cfgpu

checker = pytest.importorskip("gymnasium.utils.env_checker", reason="needs cfgpu[gym]")
TRACKS = {"aps": 8, "users": 5, "time_steps": 3, "speed_mps": 20}


@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("decides", ["pilots", "power", "serving"])
@pytest.mark.filterwarnings("ignore:.*(unserved|no serving|no AP)")
def test_gymnasium_accepts_it(decides, link):
    env = cfgpu.environment(decides, pilots=2, link=link, **TRACKS)
    checker.check_env(env, skip_render_check=True)


def test_a_batch_is_rewarded_with_the_objective_of_what_it_saw_and_then_starts_again():
    env = cfgpu.environment(num_envs=4, pilots=2, objective="min_rate", **TRACKS)
    seen, _ = env.reset(seed=7)
    system, tracks = cfgpu.System(pilots=2), cfgpu.sample_tracks(4, seed=7, **TRACKS)
    labels = cfgpu.assign("scalable", tracks[0], system)
    for time, drops in enumerate(tracks):
        assert seen in env.observation_space and (seen["pilots"] == labels.numpy()).all()
        snr = drops.gain.numpy() * system.data_power_w / system.noise_w
        assert seen["snr_db"] == pytest.approx(10 * np.log10(snr), abs=1e-3)
        power = env.action_space.sample()
        seen, reward, ended, is_over, _ = env.step(power)
        rate = cfgpu.evaluate(drops, labels, system, power=power).throughput
        assert reward == pytest.approx(rate.amin(1).numpy())
        assert not ended.any() and (is_over == (time == 2)).all()
    seen, reward, *_ = env.step(power)
    fifth = cfgpu.environment(pilots=2, **TRACKS)
    fifth.reset(seed=7)
    assert ([fifth.reset()[0] for _ in range(4)][-1]["snr_db"] == seen["snr_db"][0]).all()
    assert not reward.any()


def test_bad_settings_and_actions_are_refused():
    with pytest.raises(cfgpu.InputError, match="leave power out"):
        cfgpu.environment(power="full")
    with pytest.raises(cfgpu.InputError, match="did you mean users"):
        cfgpu.environment(user=3)
    env = cfgpu.environment(**TRACKS)
    with pytest.raises(cfgpu.InputError, match="call reset"):
        env.step(np.ones(5))
    env.reset()
    with pytest.raises(cfgpu.InputError, match="shape"):
        env.step(np.ones(4))
