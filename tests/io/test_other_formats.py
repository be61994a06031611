"""Workbooks, HDF5, PyTorch and Wireless InSite."""

import datetime

import h5py
import numpy as np
import pytest
import torch

import cfgpu
from tests.io.sites import (
    APS,
    DB,
    GAIN,
    SETUPS,
    USERS,
    assert_reads,
    gains,
    save_p2m,
    save_workbook,
    survey,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_a_workbook_is_read_from_its_only_table_whatever_surrounds_it(tmp_path):
    rows = survey(measured=[datetime.datetime(2031, 2, day) for day in range(1, 7)])
    rows[2][1], rows[3][2] = None, str(rows[3][2])
    framed = [["Walk test"], [], *([None, *row] for row in rows)]
    path = save_workbook(tmp_path / "a.xlsx", About=[["Year", 2031]], Levels=framed, Empty=[])
    drops, expected = cfgpu.read_drops(path, units="db"), GAIN.copy()
    expected[0, 1] = 0
    np.testing.assert_allclose(drops.gain[0], expected)
    assert (drops.ap_names, drops.user_names) == (tuple(APS), tuple(USERS))


def test_of_several_tables_variable_names_the_sheet(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", Day=survey(), Night=survey(DB - 10))
    with pytest.raises(cfgpu.InputError, match=r"variable= \(it has Day, Night\)"):
        gains(path, units="db")
    assert_reads(path, GAIN / 10, units="db", variable="Night")


@pytest.mark.parametrize(
    ("cell", "message"), [("=B2-3", "never computed"), ("#DIV/0!", "not a number")]
)
def test_a_formula_without_a_value_is_not_a_missing_link(cell, message, tmp_path):
    rows = survey()
    rows[4][2] = cell
    with pytest.raises(cfgpu.InputError, match=f"line 5, column 3.*{message}"):
        gains(save_workbook(tmp_path / "a.xlsx", Levels=rows), units="db")


def test_hdf5_keeps_its_order_of_axes_and_its_groups_are_structs(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["campaign/day 1/gain"] = GAIN
        file["campaign/day 1/ap_names"] = ["Zoë", "b", "c", "d"]
        file["campaign/again"] = file["campaign/day 1/ap_names"]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "gain")
    drops = cfgpu.read_drops(path)
    np.testing.assert_allclose(drops.gain[0], GAIN)
    assert drops.ap_names[0] == "Zoë"
    with h5py.File(path, "a") as file:
        file["campaign/circle"] = file["campaign"]
        file["h"] = np.sqrt(SETUPS) * 1j
    assert_reads(path, GAIN, variable="/campaign/day 1/gain")
    assert_reads(path, SETUPS, variable="h", axes=["setups", "aps", "users"])


def test_tensors_are_read_alone_in_dicts_and_in_lists(tmp_path):
    path, tensor = tmp_path / "a.pt", torch.tensor(GAIN, requires_grad=True)
    for saved in (tensor, tensor.detach().to_sparse(), {"data": {"beta": tensor}, "epoch": 3}):
        torch.save(saved, path)
        assert_reads(path, GAIN, rows="aps")
    torch.save([{"beta": torch.tensor(gain.copy()), "seed": 1} for gain in SETUPS], path)
    assert_reads(path, SETUPS, axes=["setups", "aps", "users"])
    torch.save((torch.zeros(6, 4), tensor), path)
    assert_reads(path, GAIN, rows="aps", variable="a[1]")


@pytest.mark.parametrize("zipped", [True, False])
def test_a_torch_file_never_runs_its_code(zipped, tmp_path, monkeypatch):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    saved = {"beta": torch.tensor(GAIN), "x": Trap()}
    torch.save(saved, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    with pytest.raises(cfgpu.InputError, match="could run code"):
        gains(tmp_path / "a.pt", rows="aps")
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def study(tmp_path):
    """InSite's folder, with two sets of receivers and three outputs."""
    for m, levels in enumerate(DB):
        for rx, part in (("007", slice(4)), ("012", slice(4, 6))):
            for kind, values, quantity in (
                ("pl", -levels, "PathLoss(dB)"),
                ("power", levels + 30, "Power(dBm)"),
                ("spread", levels * -1e-9, "DelaySpread(sec)"),
            ):
                path = tmp_path / f"city.{kind}.t00{m + 1}_03.r{rx}.p2m"
                save_p2m(
                    path, f"3 mast - Point {m + 1}", values[part], quantity, rx, part.start or 0
                )
    return tmp_path


def test_insites_files_join_into_one_site_by_folder_pattern_or_list(study):
    drops = cfgpu.read_drops(study)
    np.testing.assert_allclose(drops.gain[0], GAIN)
    assert drops.ap_names[1] == "3 mast - Point 2"
    assert drops.user_positions[0, :, 0].tolist() == [10, 20, 30, 40, 50, 60]
    assert_reads(study, GAIN, variable="power", transmit_power_dbm=30)
    assert_reads(study / "*.pl.*.r007.p2m", GAIN[:, :4])
    assert_reads([study / f"city.pl.t00{m}_03.r012.p2m" for m in (3, 1)], GAIN[[2, 0], 4:])


def test_insites_mark_for_no_path_is_a_missing_link_and_files_count_up(tmp_path):
    for number, values in ((10, [250, 90]), (2, [80, 250])):
        save_p2m(tmp_path / f"ap{number}.p2m", f"{number} site", values)
    assert_reads(tmp_path, [[1e-8, 0], [0, 1e-9]])


def test_insites_files_that_do_not_belong_together_are_rejected(study):
    with pytest.raises(cfgpu.InputError, match="names no path loss"):
        gains(study / "*.spread.*")
    path = study / "city.pl.t002_03.r007.p2m"
    text = path.read_text()
    for damaged, message in (
        (text[:-12], "t002_03.r007.p2m, line 7 is not 6 numbers"),
        (text[: text.index("\n4 ")], "different receivers"),
        (text.replace("Point 2", "Point 1"), "same transmitter"),
    ):
        path.write_text(damaged)
        with pytest.raises(cfgpu.InputError, match=message):
            gains(study)
    path.unlink()
    with pytest.raises(cfgpu.InputError, match="no file is from the transmitter 3 mast - Point 2"):
        gains(study)


def test_files_that_cannot_be_joined_are_refused(tmp_path):
    for name in ("a.csv", "b.csv", "c.npy"):
        (tmp_path / name).write_text("-90,-80\n")
    for source, message in (
        (tmp_path, "a.csv has 2 columns"),
        (tmp_path / "*", "3 files"),
        (7, "not valid"),
    ):
        with pytest.raises(cfgpu.InputError, match=message):
            gains(source, units="db", rows="aps")
