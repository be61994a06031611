"""Tables with one row for each link."""

import numpy as np
import pytest

import cfgpu
from tests.io.sites import APS, DB, GAIN, SETUPS, USERS, assert_reads, gains, write_rows

pytestmark = pytest.mark.filterwarnings("error")
LINKS = [(APS[m], USERS[k], DB[m, k]) for m, k in np.ndindex(DB.shape)]
NUMBERED = [(m + 1, k + 101, DB[m, k]) for m, k in np.ndindex(DB.shape)]
OPTIONS = {"units": "db", "links": ["gw", "tag", "level"]}
HEADER = OPTIONS["links"]


@pytest.mark.parametrize(
    "rows",
    [
        [HEADER, *LINKS],
        [["ap", "user", "gain"], *LINKS],
        [HEADER, *NUMBERED],
        [[*HEADER, "bytes", "snr"], *([*link, 12, link[2] + 95] for link in LINKS)],
        LINKS,
        NUMBERED,
        [["", "", 0], *NUMBERED],
    ],
    ids=[
        "names",
        "known headings",
        "numbers",
        "more columns",
        "bare names",
        "bare numbers",
        "pandas",
    ],
)
def test_it_is_never_read_as_a_matrix_without_a_word_of_links(rows, csv):
    with pytest.raises((cfgpu.InputError, UserWarning), match="links="):
        gains(write_rows(csv, rows), units="dbm", transmit_power_dbm=0, rows="users")
    assert_reads(csv, GAIN, units="db", links=[0, 1, 2])


def test_repeated_measurements_are_averaged_in_power_and_it_says_so(csv, capsys):
    rows = [("a", "u", -80), ("b", "u", -95), ("a", "u", -90), ("a", "u", "lost"), ("a", "v", -70)]
    write_rows(csv, [HEADER, *rows, ("b", "u", "-inf")])
    drops = cfgpu.read_drops(csv, missing="lost", offset_db={"b": -5}, **OPTIONS)
    np.testing.assert_allclose(drops.gain[0], [[5.5e-9, 1e-7], [1e-10, 0]])
    assert (drops.ap_names, drops.user_names) == (("a", "b"), ("u", "v"))
    assert "averaged in power, leaving out 2 that are missing" in capsys.readouterr().out


def test_numbered_names_are_put_in_order_and_others_keep_theirs(csv):
    rows = [("AP10", "roof", -80), ("AP2", "mast", -90), ("AP2", "roof", -100)]
    drops = cfgpu.read_drops(write_rows(csv, [HEADER, *rows]), **OPTIONS)
    assert (drops.ap_names, drops.user_names) == (("AP2", "AP10"), ("roof", "mast"))
    np.testing.assert_allclose(drops.gain[0], [[1e-10, 1e-9], [1e-8, 0]])


def test_totals_and_columns_that_are_not_read_do_no_harm(csv):
    rows = [[*HEADER, "bytes"], *([*link, "1,200"] for link in LINKS), ["Total", "", -2274.7, ""]]
    assert_reads(write_rows(csv, rows, ";"), GAIN, **OPTIONS)


def test_a_name_that_is_typed_in_two_ways_gives_a_warning(csv):
    with pytest.warns(UserWarning, match="'ann' and 'Ann' are read as two names"):
        gains(write_rows(csv, [HEADER, *LINKS, ("AP1", "Ann", -70)]), **OPTIONS)


def test_a_fourth_column_tells_setups_apart(csv):
    rows = [(s, m, k, SETUPS[s, m, k]) for s, m, k in np.ndindex(SETUPS.shape)]
    assert_reads(write_rows(csv, rows[::-1]), SETUPS, links=[1, 2, 3, 0])


def test_coordinates_go_to_whom_they_stay_with(csv):
    rows = [(m, k, DB[m, k], 100 * m, 7, k, 2 * k) for m, k in np.ndindex(DB.shape)]
    write_rows(csv, [[*HEADER, "tx_x", "tx_y", "rx_x", "rx_y"], *rows])
    drops = cfgpu.read_drops(csv, **OPTIONS)
    assert drops.ap_positions[0, 3].tolist() == [300, 7]
    assert drops.user_positions[0, 5].tolist() == [5, 10]


def test_links_may_be_the_columns_records_or_vectors_of_a_file_of_arrays(tmp_path):
    np.save(tmp_path / "rows.npy", np.array(NUMBERED))
    assert_reads(tmp_path / "rows.npy", GAIN, units="db", links=[0, 1, 2])
    records = np.array(LINKS, [("gw", "S5"), ("tag", "U5"), ("level", float)])
    np.save(tmp_path / "records.npy", records)
    assert cfgpu.read_drops(tmp_path / "records.npy", **OPTIONS).ap_names == tuple(APS)
    np.savez(tmp_path / "vectors.npz", **{name: records[name] for name in HEADER})
    assert_reads(tmp_path / "vectors.npz", GAIN, **OPTIONS)


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        (("AP1", "", -90), {}, "line 26, column 2 .*empty"),
        (("AP1", "bo", 100), {}, "line 26, column 3 .*missing="),
        (LINKS[0], {"links": ["gw", "tag"]}, r"\[AP,user,gain\]"),
        (LINKS[0], {"links": ["gw", "gw", "level"]}, "not one column of its own"),
        (LINKS[0], {"links": ["gw", "tag", "rssi"]}, "no column.*level"),
        (LINKS[0], {"links": ["level", "gw", "tag"]}, "'ann', which is not a number"),
        (LINKS[0], {"axes": ["aps", "users"]}, "axes= does not apply"),
    ],
)
def test_what_is_wrong_is_rejected_with_its_place(last, options, message, csv):
    with pytest.raises(cfgpu.InputError, match=message):
        gains(write_rows(csv, [HEADER, *LINKS, last]), **OPTIONS | options)


@pytest.mark.parametrize(("level", "north"), [("-90.5", "1,200"), ("-90,5", "1.200")])
def test_a_coordinate_that_may_have_a_thousands_mark_is_rejected(level, north, csv):
    rows = [[ap, user, level, 0, north] for ap in "AB" for user in "uv"]
    write_rows(csv, [["ap", "user", "rssi", "x", "y"], *rows], delimiter=";")
    with pytest.raises(cfgpu.InputError, match=f"line 2: {north} could be a decimal or thousands"):
        gains(csv, units="db", links=["ap", "user", "rssi"])


@pytest.mark.parametrize(
    "parts", [("{}_re", "{}_im"), ("real({})", "imag({})"), ("{} I", "{} Q"), ("{}Re", "{}Im")]
)
def test_real_and_imaginary_columns_are_one_channel(parts, csv):
    h = np.sqrt(GAIN) * np.exp(1j * np.arange(24).reshape(4, 6))
    header = ["user", *(part.format(ap) for ap in APS for part in parts)]
    rows = [[user, *h[:, k].copy().view(float)] for k, user in enumerate(USERS)]
    assert_reads(write_rows(csv, [header, *rows]), GAIN)
    assert cfgpu.read_drops(csv).ap_names == tuple(APS)
    rows = [[APS[m], USERS[k], h[m, k].real, h[m, k].imag] for m, k in np.ndindex(4, 6)]
    columns = ["ap", "user", *(part.format("h1") for part in parts)]
    for links in (columns, columns[:3]):
        assert_reads(write_rows(csv, [columns, *rows]), GAIN, links=links)


def test_a_file_for_each_ap_is_joined_by_the_users_names(tmp_path):
    expected = GAIN.copy()
    expected[1:, 2] = 0
    for m, ap in enumerate(APS):
        heard = [k for k in np.roll(range(6), m) if expected[m, k]]
        rows = [[USERS[k], k, 5, DB[m, k]] for k in heard]
        write_rows(tmp_path / f"{ap}.csv", [["user", "x", "y", "level"], *rows])
    for source in (tmp_path, tmp_path / "AP*.csv"):
        drops = cfgpu.read_drops(source, units="db")
        np.testing.assert_allclose(drops.gain[0], expected)
        assert (drops.ap_names, drops.user_names) == (tuple(APS), tuple(USERS))
        assert drops.user_positions[0, :, 0].tolist() == list(range(6))
    write_rows(tmp_path / "AP5.csv", [["user", "level", "peak"], ["ann", -80, -75]])
    with pytest.raises(cfgpu.InputError, match=r"AP5.csv has level, peak; set ignore="):
        cfgpu.read_drops(tmp_path, units="db")
