import h5py
import numpy as np
import pytest

import cfgpu
from cfgpu.io.plans import read_plan
from tests.io.sites import APS, GAIN, gains, save_workbook, survey, write_rows

pytestmark = pytest.mark.filterwarnings("error")
PLACES = np.array([10.5 + 20j, -3 - 4.25j, 0 + 7j, 1e3 + 0j])
XY = [[10.5, 20], [-3, -4.25], [0, 7], [1000, 0]]


def named(*aps):
    rows = survey()
    rows[0][1:] = aps
    return rows


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Крыша", "Холл", "Двор", "Склад"]),
        ("cp1251", ["А1", "А2", "А3", "А4"]),
        ("shift_jis", ["屋上", "会議室", "ロビー", "倉庫"]),
        ("gbk", ["屋顶", "大厅", "院子", "仓库"]),
        ("cp1250", ["Łódź", "Sala", "Dach", "Hol"]),
    ],
)
def test_names_in_another_encoding_are_never_garbled_in_silence(encoding, names, csv, capsys):
    write_rows(csv, named(*names), encoding=encoding)
    try:
        cfgpu.read_drops(csv, units="db")
    except cfgpu.InputError as error:
        print(error)
    assert "set encoding=" in capsys.readouterr().out
    for own in (encoding, "utf-8"):  # the positions may have been saved another way
        places = [["name", "x", "y"], *([n, *xy] for n, xy in zip(names[::-1], XY, strict=True))]
        aps = write_rows(csv.with_name("aps.csv"), places, encoding=own)
        drops = cfgpu.read_drops(csv, units="db", encoding=encoding, ap_positions=aps)
        assert drops.ap_names == tuple(names) and drops.ap_positions[0].tolist() == XY[::-1]


def test_western_names_are_read_with_a_note_and_no_warning(csv, capsys):
    names = ("Büro", "Café 2", "Größe", "Hall – 20°")
    write_rows(csv, named(*names), encoding="cp1252")
    assert cfgpu.read_drops(csv, units="db").ap_names == names
    assert "read as cp1252; if names look garbled, set encoding=" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(encoding, csv):
    names = ("Büro", "Крыша", "屋上", "Łódź")
    write_rows(csv, named(*names), encoding=encoding)
    assert cfgpu.read_drops(csv, units="db").ap_names == names


@pytest.mark.parametrize("name", ["u", "α", "ア"])
def test_utf_8_with_typographic_minuses_is_not_taken_for_cp1252(name, csv):
    rows = [["user", "a"], *([f"{name}{user}", f"−{90 + user}"] for user in range(6))]
    drops = cfgpu.read_drops(write_rows(csv, rows, encoding="utf-8"), units="db")
    assert drops.user_names == tuple(row[0] for row in rows[1:])
    np.testing.assert_allclose(10 * drops.gain.log10().flatten(), -90 - np.arange(6), rtol=1e-5)


def test_a_byte_order_mark_outranks_the_option(csv):
    write_rows(csv, named("Крыша", "b", "c", "d"), encoding="utf-8-sig")
    assert cfgpu.read_drops(csv, units="db", encoding="cp1251").ap_names[0] == "Крыша"


def test_an_error_names_the_encoding_that_was_guessed(csv):
    names = ["Łódź", "Sala", "Dach", "Hol"]
    places = [["name", "x", "y"], *([name, *xy] for name, xy in zip(names, XY, strict=True))]
    aps = write_rows(csv.with_name("aps.csv"), places, encoding="cp1250")
    with pytest.raises(cfgpu.InputError, match=r"0 rows for Łódź.*aps.csv.* cp1252.*encoding="):
        gains(write_rows(csv, named(*names)), units="db", ap_positions=aps)


def test_a_plan_says_which_encoding_was_guessed(csv, capsys):
    write_rows(csv, [["user", "pilot"], ["Björn", 1], ["Anna", 0]], encoding="cp1252")
    plan = read_plan(csv, cfgpu.Drops(GAIN[:, :2], user_names=["Anna", "Björn"]), pilots=2)
    assert plan.labels.tolist() == [[0, 1]]
    assert "read as cp1252" in capsys.readouterr().out


@pytest.mark.parametrize(("ours", "theirs"), [("Zo\xeb", "Zoe\u0308"), ("Zoe\u0308", "Zo\xeb")])
def test_names_match_however_their_accents_are_stored(ours, theirs, csv):
    write_rows(csv, [["user", "pilot"], [theirs, 1], ["Anna", 0]])
    plan = read_plan(csv, cfgpu.Drops(GAIN[:, :2], user_names=["Anna", ours]), pilots=2)
    assert plan.labels.tolist() == [[0, 1]] and not plan.gone
    places = [["name", "x", "y"], *([n, *xy] for n, xy in zip([*"abc", theirs], XY, strict=True))]
    aps = write_rows(csv.with_name("aps.csv"), places)
    drops = cfgpu.read_drops(write_rows(csv, named(ours, *"abc")), units="db", ap_positions=aps)
    assert drops.ap_positions[0, 0].tolist() == XY[-1]


@pytest.mark.parametrize("as_bytes", [False, True])
def test_short_names_in_hdf5_are_not_garbled(as_bytes, tmp_path):
    names = ("Zoë", "É", "Ñu", "São") if as_bytes else ("É0", "É1", "Σ2", "−3")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["gain"] = GAIN
        file["ap_names"] = np.array([name.encode() for name in names]) if as_bytes else names
    assert cfgpu.read_drops(path).ap_names == names


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("klingon", "not valid"), ("zlib", "not valid"), ("ascii", "in ascii")],
)
def test_an_encoding_that_does_not_fit_is_rejected(encoding, message, csv):
    with pytest.raises(cfgpu.InputError, match=message):
        gains(write_rows(csv, named("ä", "b", "c", "d")), units="db", encoding=encoding)


@pytest.mark.parametrize(
    "text",
    [
        ",0\n0,(10.5+20j)\n1,(-3-4.25j)\n2,(0+7j)\n3,(1000+0j)\n",
        ",0\n0,(10.5+20j)\n1,(-3-4.25j)\n2,7j\n3,(1000+0j)\n",
        "10.5+20i\n-3-4.25i\n0+7i\n1000+0i\n",
        "10.5+20i,-3-4.25i,0+7i,1000\n",
        "   10.5000 +20.0000i\n   -3.0000 - 4.2500i\n    0.0000 + 7.0000i\n 1000.0 + 0.0000i\n",
        " (1.05e+01+2.0e+01j)\n (-3e+00+-4.25e+00j)\n (0e+00+7e+00j)\n (1e+03+0e+00j)\n",
        "ap;place\nAP4;1000+0i\nAP3;0+7i\nAP2;-3-4,25i\nAP1;10,5+20i\n",
    ],
)
def test_positions_are_read_as_x_plus_iy_however_it_is_written(text, csv):
    (aps := csv.with_name("aps.txt")).write_text(text)
    drops = cfgpu.read_drops(write_rows(csv, survey()), units="db", ap_positions=aps)
    assert drops.ap_positions[0].tolist() == XY


def test_x_plus_iy_may_be_an_array_its_file_or_a_column_beside_the_gains(csv):
    np.save(file := csv.with_name("aps.npy"), PLACES)
    for given in (PLACES, PLACES[:, None], PLACES.tolist(), file):
        drops = cfgpu.read_drops(write_rows(csv, survey()), units="db", ap_positions=given)
        assert drops.ap_positions[0].tolist() == XY
    drops = cfgpu.read_drops(write_rows(csv, survey(at=[f"{k}-2i" for k in range(6)])), units="db")
    assert drops.ap_names == tuple(APS) and drops.user_positions[0, 5].tolist() == [5, -2]


@pytest.mark.parametrize(
    ("across", "up"),
    [("x (meters)", "y (meters)"), ("X [m]", "Y [m]"), ("UTM easting", "UTM northing")],
)
def test_coordinates_with_their_units_are_coordinates(across, up, csv):
    write_rows(csv, survey(**{across: range(6), up: range(10, 16)}))
    drops = cfgpu.read_drops(csv, units="db")
    np.testing.assert_allclose(drops.gain[0], GAIN)
    assert drops.user_positions[0, 5].tolist() == [5, 15]


def test_coordinates_in_other_units_are_rejected_unless_ignored(csv):
    write_rows(csv, survey(**{"x (px)": range(6), "y (px)": range(6)}))
    with pytest.raises(cfgpu.InputError, match=r"not in metres.*ignore=\['x \(px\)'\]"):
        gains(csv, units="db")
    assert cfgpu.read_drops(csv, units="db", ignore="*(px)").user_positions is None


def test_longitudes_and_latitudes_that_are_a_maps_metres_are_not_projected_again(csv):
    east, north = -7600.0 + 10 * np.arange(6), 4864900.0 + np.arange(6)
    drops = cfgpu.read_drops(write_rows(csv, survey(lon=east, lat=north)), units="db")
    assert (drops.user_positions[0, 3] - drops.user_positions[0, 0]).tolist() == [30, 3]
    with pytest.raises(cfgpu.InputError, match="scaled"):
        gains(write_rows(csv, survey(lon=east, lat=north * 100)), units="db")
    with pytest.warns(UserWarning, match="degrees and minutes"):
        gains(write_rows(csv, survey(lon=east, lat=north / 1000)), units="db")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("Mill Lane", "MILL LANE"), ("Mill Lane", "Mill\xa0Lane"), ("007", "7"), ("41", "41.0")],
)
def test_a_plan_matches_a_name_in_another_spelling_and_says_so(ours, theirs, csv, capsys):
    write_rows(csv, [["user", "pilot"], [theirs, 1], ["Anna", 0], ["Ben", 1]])
    plan = read_plan(csv, cfgpu.Drops(GAIN[:, :3], user_names=["Anna", "new", ours]), pilots=2)
    assert (plan.labels.tolist(), plan.gone) == ([[0, -1, 1]], ["Ben"])
    assert f"{theirs} for {ours}" in capsys.readouterr().out


def test_a_name_that_matches_exactly_is_not_also_taken_for_its_other_spelling(csv):
    drops = cfgpu.Drops(GAIN[:, :2], user_names=["ann", "Ann"])
    assert read_plan(
        write_rows(csv, [["user", "pilot"], ["Ann", 1]]), drops, 2
    ).labels.tolist() == [[-1, 1]]
    with pytest.raises(cfgpu.InputError, match="letter case"):
        read_plan(write_rows(csv, [["user", "pilot"], ["ANN", 1]]), drops, 2)


def test_a_plan_is_found_among_the_sheets_of_a_workbook(tmp_path):
    plan = [["Monday"], [], ["User", "Pilot"], ["bo", 1], ["ann", 0]]
    path = save_workbook(tmp_path / "plan.xlsx", loss=survey(), plan=plan)
    drops = cfgpu.Drops(GAIN[:, :2], user_names=["ann", "bo"])
    assert read_plan(path, drops, 2).labels.tolist() == [[0, 1]]
