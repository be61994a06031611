import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import cfgpu
from tests.by_hand import NOISE_W, small_drops
from tests.io.sites import save_v73
from tests.shared_data import ROOT, shared

GAIN = small_drops(3, 5, 4).gain.numpy()
OVER_NOISE_DB = 10 * np.log10(GAIN.transpose(1, 2, 0) * 1e-3 / NOISE_W)
USERS = np.array([[1 + 2j], [3 + 4j], [5 + 6j], [7 + 8j]])


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_the_books_variables_need_no_options_and_get_the_noise_once(save, tmp_path):
    save(path := tmp_path / "book.mat", {"gainOverNoisedB": OVER_NOISE_DB, "UEpositions": USERS})
    drops = cfgpu.read_drops(path)
    np.testing.assert_allclose(drops.gain, GAIN)
    assert drops.user_positions is None  # they are the last setup's alone
    last = cfgpu.read_drops(path, setup=-1)
    np.testing.assert_allclose(last.gain[0], GAIN[2])
    assert last.user_positions[0].tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]

    quiet = cfgpu.System(noise_figure_db=3)
    with pytest.raises(cfgpu.InputError, match="would shift every SNR"):
        cfgpu.evaluate(drops[:2], "oracle", quiet)
    torch.testing.assert_close(
        cfgpu.evaluate(cfgpu.read_drops(path, system=quiet), "oracle", quiet).sinr,
        cfgpu.evaluate(drops, "oracle", cfgpu.System()).sinr,
    )


def test_other_arrays_ask_only_for_what_is_uncertain(tmp_path):
    scipy.io.savemat(tmp_path / "ngo.mat", {"BETAA": GAIN[0], "other": GAIN[1]})
    np.testing.assert_allclose(cfgpu.read_drops(tmp_path / "ngo.mat").gain, GAIN[:1])

    np.save(tmp_path / "a.npy", GAIN.transpose(0, 2, 1))
    with pytest.raises(cfgpu.InputError, match="rows="):
        cfgpu.read_drops(tmp_path / "a.npy")
    with pytest.warns(UserWarning, match="3 setups by 4 users by 5 aps"):
        np.testing.assert_allclose(cfgpu.read_drops(tmp_path / "a.npy", rows="users").gain, GAIN)

    np.savez(tmp_path / "b.npz", one=GAIN[0], two=GAIN[1].T, ap_positions=np.ones((5, 3)))
    with pytest.raises(cfgpu.InputError, match=r"variable=.*one, two"):
        cfgpu.read_drops(tmp_path / "b.npz")
    np.testing.assert_allclose(cfgpu.read_drops(tmp_path / "b.npz", variable="two").gain, GAIN[1:2])


def test_a_bad_entry_is_placed_in_the_files_own_notation(tmp_path):
    bad = GAIN[0].copy()
    bad[2, 3] = np.nan
    scipy.io.savemat(tmp_path / "a.mat", {"BETAA": bad})
    np.save(tmp_path / "a.npy", bad)
    for name, place in (("a.mat", r"BETAA\(3, 4\)"), ("a.npy", r"a\[2, 3\]")):
        with pytest.raises(cfgpu.InputError, match=place):
            cfgpu.read_drops(tmp_path / name, rows="aps")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("count", [1, 3])
def test_exports_come_back_whole(suffix, count, tmp_path):
    sampled = cfgpu.sample_drops(count, aps=3, users=2, first=8)
    extra = {"index": sampled.index, "wrap_m": 1000, "user_names": ["Zoë", "=1+1"]}
    drops = cfgpu.Drops(sampled.gain, sampled.ap_positions, sampled.user_positions, **extra)
    cfgpu.write_drops(path := tmp_path / f"out{suffix}", drops, pilots=[[0, 4]] * count)
    again = cfgpu.read_drops(path)
    for name in ("gain", "ap_positions", "user_positions", "index"):
        assert torch.equal(getattr(again, name), getattr(drops, name))
    assert (again.wrap_m, again.user_names) == (1000, ("Zoë", "=1+1"))
    if suffix == ".mat":
        assert scipy.io.loadmat(path)["pilotIndex"].tolist() == [[1] * count, [5] * count]
    else:
        assert np.load(path)["pilots"].tolist() == [[0, 4]] * count


@pytest.mark.parametrize("name", ["drops.npz", "drops.mat"])
def test_drops_saved_in_format_1_still_open(name):
    drops = cfgpu.read_drops(ROOT / "tests/formats/1" / name)
    torch.testing.assert_close(drops.gain, small_drops(2, 3, 4).gain, rtol=1e-9, atol=0)
    assert drops.wrap_m == 400


def test_a_later_format_is_rejected(tmp_path):
    np.savez(tmp_path / "a.npz", gain=GAIN, cfgpu_format=4)
    with pytest.raises(cfgpu.InputError, match="upgrade"):
        cfgpu.read_drops(tmp_path / "a.npz")


def test_no_reader_runs_code_or_follows_links(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([[Trap()]]))
    np.savez(tmp_path / "b.npz", gain=np.array([[Trap()]]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    save_v73(tmp_path / "real.mat", {"BETAA": GAIN[0]})
    with h5py.File(tmp_path / "d.mat", "w") as file:
        file["BETAA"] = h5py.ExternalLink(tmp_path / "real.mat", "BETAA")
    for name in ("a.npy", "b.npz", "c.npy", "d.mat"):
        with pytest.raises(cfgpu.InputError):
            cfgpu.read_drops(tmp_path / name, rows="aps")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("kept", [0, 40, 300])
def test_a_truncated_file_is_a_clear_error(suffix, kept, tmp_path):
    cfgpu.write_drops(path := tmp_path / f"a{suffix}", cfgpu.Drops(GAIN))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(cfgpu.InputError, match="cannot be read"):
        cfgpu.read_drops(path)


def test_files_from_the_book_and_from_ngo_read_as_their_authors_meant():
    book = shared("sites/book_setup.mat")
    over_noise = 10 ** (scipy.io.loadmat(book)["gainOverNoisedB"] / 10)
    snr_of_a_milliwatt = cfgpu.read_drops(book).gain.permute(1, 2, 0) * 1e-3 / NOISE_W
    np.testing.assert_allclose(snr_of_a_milliwatt, over_noise)
    assert cfgpu.read_drops(shared("sites/ngo_setup.mat")).gain.shape == (1, 30, 10)
