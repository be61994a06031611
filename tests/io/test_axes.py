"""Arrays of any number of axes, real or complex."""

import itertools

import numpy as np
import pytest
import scipy.io

import cfgpu
from tests.by_hand import NOISE_W
from tests.io.sites import DB, GAIN, SETUPS, assert_reads, gains, save_v73, write_rows

pytestmark = pytest.mark.filterwarnings("error")
NAMES = ["setups", "aps", "users"]


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_three_axes_are_read_in_the_order_that_they_are_named(order, tmp_path):
    turned = SETUPS.transpose(order)
    np.save(tmp_path / "a.npy", turned)
    scipy.io.savemat(tmp_path / "b.mat", {"beta": turned})
    save_v73(tmp_path / "c.mat", {"beta": turned})
    for path in tmp_path.iterdir():
        assert_reads(path, SETUPS, axes=[NAMES[axis] for axis in order])
        with pytest.warns(UserWarning, match=r"is read as .*axes="):
            gains(path, rows="aps")


def test_the_files_own_counts_confirm_or_contradict_the_usual_order(tmp_path):
    path, counts = tmp_path / "a.mat", {"L": 4, "K": 6}
    scipy.io.savemat(path, {"beta": SETUPS.transpose(1, 2, 0), **counts})
    assert_reads(path, SETUPS, rows="aps")
    scipy.io.savemat(path, {"gainOverNoisedB": 10 * np.log10(SETUPS) + 90, **counts})
    with pytest.warns(UserWarning, match="read as 3 aps by 4 users by 6 setups"):
        gains(path)


def test_a_grid_of_users_is_flattened_with_its_positions(tmp_path):
    centres = np.arange(18.0).reshape(2, 3, 3)
    np.savez(tmp_path / "map.npz", path_gain=GAIN.reshape(4, 2, 3), user_positions=centres)
    drops = cfgpu.read_drops(tmp_path / "map.npz", axes=["aps", "users", "users"])
    np.testing.assert_allclose(drops.gain[0], GAIN)
    assert drops.user_positions[0, 4].tolist() == [12, 13]


def test_decibels_are_averaged_as_powers_over_the_readings_that_there_are(tmp_path):
    readings = np.stack([DB, DB + 10, np.full(DB.shape, np.nan)], 1)
    readings[0, :, 0] = np.nan
    np.save(path := tmp_path / "a.npy", readings)
    expected = 5.5 * GAIN * [[1], [0.1], [1], [1]]
    expected[0, 0] = 0
    options = {"units": "db", "axes": ["aps", "mean", "users"], "offset_db": [0, -10, 0, 0]}
    assert_reads(path, expected, missing="nan", **options)
    with pytest.raises(cfgpu.InputError, match=r"a\[0, 0, 0\] is nan"):
        gains(path, **options)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_channel_coefficients_give_their_mean_power(save, tmp_path):
    fading = np.array([[0.6 + 0.8j, -1j], [0, 1 + 1j]])  # of mean power 1
    channel = np.sqrt(GAIN.T)[None, :, :, None] * fading[:, None, None, :]
    save(path := tmp_path / "a.mat", {"H": channel})
    assert_reads(path, GAIN, axes=["mean", "users", "aps", "mean", "setups"])
    with pytest.raises(cfgpu.InputError, match="2 by 6 by 4 by 2; set axes="):
        gains(path, rows="aps")
    with pytest.raises(cfgpu.InputError, match=r"complex.*not in db"):
        gains(path, axes=["mean", "users", "aps", "mean"], units="db")


@pytest.mark.parametrize("form", ["({0.real}{0.imag:+}j)", "{0.real:e} - {1:e}i"])
def test_channel_coefficients_are_read_from_text(form, csv):
    channel = np.sqrt(GAIN) * (0.6 - 0.8j)
    write_rows(csv, [[form.format(h, -h.imag) for h in row] for row in channel])
    np.testing.assert_allclose(gains(csv, rows="aps")[0], GAIN, rtol=1e-5)


def test_linear_gains_over_the_noise_are_for_a_milliwatt_and_tied_to_that_noise(tmp_path):
    over_noise = GAIN * 1e-3 / NOISE_W
    np.save(tmp_path / "a.npy", over_noise)
    assert_reads(tmp_path / "a.npy", GAIN, units="linear_over_noise", rows="aps")
    with pytest.raises(cfgpu.InputError, match=r"over.the.noise|linear_over_noise"):
        gains(tmp_path / "a.npy", rows="aps")
    scipy.io.savemat(tmp_path / "a.mat", {"gainOverNoise": over_noise, "eta": GAIN})
    drops = cfgpu.read_drops(tmp_path / "a.mat")
    np.testing.assert_allclose(drops.gain[0], GAIN)
    assert drops.noise_w == pytest.approx(NOISE_W, abs=0)


def test_a_bad_entry_is_placed_along_the_files_own_axes(tmp_path):
    bad = SETUPS.transpose(2, 0, 1).copy()
    bad[4, 1, 2] = -1
    scipy.io.savemat(tmp_path / "a.mat", {"g": bad})
    with pytest.raises(cfgpu.InputError, match=r"g\(5, 2, 3\) is -1"):
        gains(tmp_path / "a.mat", axes=["users", "setups", "aps"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": ["aps", "users", "setups"]}, "4 by 6, and axes= has 3 names"),
        ({"axes": ["aps", "user"]}, "did you mean users"),
        ({"axes": ["aps", "mean"]}, "aps and users among them"),
        ({"axes": ["aps", "users"], "rows": "users"}, "contradicts"),
    ],
)
def test_axes_that_do_not_fit_are_rejected(options, message, tmp_path):
    np.save(tmp_path / "a.npy", GAIN)
    with pytest.raises(cfgpu.InputError, match=message):
        gains(tmp_path / "a.npy", **options)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("matlab", [False, True])
def test_covariances_under_any_name_are_never_averaged_like_channels(is_complex, matlab, tmp_path):
    off = 0.3 + 0.4j * is_complex if is_complex else 0.3
    correlation = np.array([[1.2, off], [np.conj(off), 0.8]])
    matrices, axes = GAIN[..., None, None] * correlation, ["aps", "users", *["covariance"] * 2]
    if matlab:
        axes = axes[2:] + axes[:2]
        scipy.io.savemat(path := tmp_path / "a.mat", {"C": matrices.transpose(2, 3, 0, 1)})
    else:
        np.save(path := tmp_path / "a.npy", matrices)
    for tried in (None, [name.replace("covariance", "mean") for name in axes]):
        with pytest.raises(cfgpu.InputError, match=rf"as in axes=\[{','.join(axes)}\]"):
            cfgpu.read_drops(path, axes=tried)
    drops = cfgpu.read_drops(path, axes=axes)
    np.testing.assert_allclose(drops.gain[0], GAIN)
    np.testing.assert_allclose(drops.correlation[0, 3, 5], correlation)


def test_square_channel_matrices_are_not_covariances(tmp_path):
    phases = np.exp(2j * np.random.default_rng(0).random((4, 6, 2, 2)))
    np.save(path := tmp_path / "a.npy", np.sqrt(GAIN)[..., None, None] * phases)
    assert_reads(path, GAIN, axes=["aps", "users", "mean", "mean"])
    with pytest.raises(cfgpu.InputError, match=r"Hermitian.*use mean"):
        cfgpu.read_drops(path, axes=["aps", "users", "covariance", "covariance"])


def test_the_powers_of_paths_add_up_before_their_mean_over_time_is_taken(tmp_path):
    shares = np.array([[0.5, 0.25, np.nan], [1, 0.125, 0.125], [np.nan] * 3])  # time, path
    np.save(path := tmp_path / "a.npy", 10 * np.log10(shares.T[:, None, None] * GAIN[..., None]))
    assert_reads(path, GAIN, units="db", missing="nan", axes=["sum", "aps", "users", "mean"])
