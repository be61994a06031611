"""Implausible gains give a warning that names the option to set."""

import re

import numpy as np
import pytest

import cfgpu
from tests.io.sites import APS, DB, GAIN, USERS, assert_reads, gains, survey, write_rows

pytestmark = pytest.mark.filterwarnings("error")
DBM = {"units": "dbm", "transmit_power_dbm": 20}
LOSS = {"units": "path_loss_db"}
EXTRA_COLUMNS = {
    "rooms among signal strengths": (DB + 20, DBM, [1, 1, 2, 2, 3, 4]),
    "a flag among linear gains": (GAIN, {}, [1, 0, 1, 1, 0, 1]),
    "weights among linear gains": (GAIN, {}, [0.5, 0.2, 0.9, 0.4, 0.1, 0.7]),
    "targets among losses": (-DB, LOSS, [5, 2, 10, 5, 1, 20]),
    "a carrier among losses": (-DB, LOSS, [3500] * 6),
    "a coordinate among losses": (-DB, LOSS, [120.5, 480.2, 95.1, 730.9, 310.4, 60.3]),
    "rooms that could be losses": (-DB, LOSS, [101, 104, 104, 112, 95, 88]),
    "counting ids among whole losses": (-DB.round(), LOSS, [101, 102, 103, 104, 105, 106]),
    "the noise among signal strengths": (DB + 20, DBM, [-96.5] * 6),
    "classes under a strong transmitter": (
        DB + 10,
        {"units": "dbm", "transmit_power_dbm": 46},
        [0.5, 1.5, 0.5, 2.5, 1.5, 0.5],
    ),
}


@pytest.mark.parametrize("case", EXTRA_COLUMNS)
@pytest.mark.parametrize("form", ["bare", "named", "array"])
def test_a_column_that_is_no_ap_is_named_and_the_advice_fixes_it(case, form, csv):
    values, options, extra = EXTRA_COLUMNS[case]
    rows = np.column_stack([values.T, extra])
    options = options | {"rows": "users"}
    expected = gains(write_rows(csv, values.T), **options)
    path = write_rows(csv, [["a", "b", "c", "d", "q"], *rows] if form == "named" else rows)
    if form == "array":
        np.save(path := csv.with_suffix(".npy"), rows)
    column = "q" if form == "named" else 4
    with pytest.warns(UserWarning, match=rf"column {column} .*unlike.*ignore=\[{column}\]$"):
        gains(path, **options)
    assert_reads(path, expected, ignore=[column], **options)


def test_a_column_whose_values_pass_is_found_by_its_heading(csv):
    write_rows(csv, survey(-DB, distance=[81.2, 95.5, 110.1, 70.4, 99.9, 104.3]))
    with pytest.warns(UserWarning, match=r"ignore=\[distance\]"):
        gains(csv, **LOSS)


def test_a_user_may_be_called_like_a_column_of_names(csv):
    rows = survey()
    rows[2][0] = "Terminal"
    assert_reads(write_rows(csv, rows), GAIN, units="db")


def test_a_second_quantity_for_each_ap_gives_a_warning(csv):
    write_rows(csv, survey(-DB, **{f"range{m + 1}": -DB[m] * 1.5 for m in range(4)}))
    with pytest.warns(UserWarning, match=r"AP\* and range\* are numbered alike.*ignore="):
        gains(csv, **LOSS)
    assert_reads(csv, GAIN, ignore="range*", **LOSS)


def test_a_row_that_is_no_ap_is_named_and_can_be_ignored(csv):
    rows = [[ap, *row] for ap, row in zip(APS, -DB, strict=True)]
    write_rows(csv, [["ap", *USERS], *rows, ["power", 23, 23, 20, 23, 14, 23]])
    with pytest.warns(UserWarning, match=r"row power .*ignore=\[power\]"):
        gains(csv, **LOSS)
    assert_reads(csv, GAIN, ignore="power", **LOSS)


def test_an_error_carries_the_warning_that_explains_it(csv):
    write_rows(csv, survey(room=[4, 4, 5, 6, 7, 7]))
    with pytest.raises(cfgpu.InputError, match=r"is no gain.*ignore=\[room\]"):
        gains(csv, units="db")


@pytest.mark.parametrize(
    "ignore", [["*ID"], ["*id"], ["SiteID", "RoomID"], [5, -1], np.array([5, 6]), range(5, 7)]
)
def test_columns_are_ignored_by_pattern_name_or_number_within_the_margins(ignore, csv, capsys):
    rows = survey(SiteID=[1] * 6, RoomID=["3", "?!", "", "9", "x (km)", "2"])
    write_rows(csv, [["", *row, ""] for row in rows])
    drops = cfgpu.read_drops(csv, units="db", ignore=ignore)
    np.testing.assert_allclose(drops.gain[0], GAIN)
    assert "SiteID, RoomID" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("ignore", "message"),
    [("AP9", "no column.*AP1"), ([5], "0 to 4"), ([1.5], "not valid"), ("*", "no column of gains")],
)
def test_ignoring_what_is_not_there_is_rejected(ignore, message, csv):
    with pytest.raises(cfgpu.InputError, match=message):
        gains(write_rows(csv, survey()), units="db", ignore=ignore)


@pytest.mark.parametrize(
    ("values", "message"),
    [(GAIN / GAIN.max() * 0.9, "no radio has"), (GAIN**3, "no radio can use")],
)
def test_an_snr_that_no_radio_has_gives_a_warning_but_read(values, message, tmp_path):
    np.save(tmp_path / "a.npy", np.stack([values] * 2))
    with pytest.warns(UserWarning, match=f"SNR of .*{message}.*units="):
        assert_reads(tmp_path / "a.npy", [values] * 2, axes=["setups", "aps", "users"])


def test_zero_dbm_as_the_mark_of_a_missing_link_gives_a_warning(csv):
    heard = DB > -108
    write_rows(csv, survey(np.where(heard, DB + 20, 0)))
    with pytest.warns(UserWarning, match="set missing=0"):
        gains(csv, **DBM)
    assert_reads(csv, GAIN * heard, missing=0, **DBM)


def test_names_that_repeat_give_a_warning_and_each_row_stays_a_user(csv):
    rows = survey()
    rows[3][0] = "ann"
    with pytest.warns(UserWarning, match=r"column user, such as ann.*links=.*ignore=\[user\]"):
        assert_reads(write_rows(csv, rows), GAIN, units="db")
    assert_reads(csv, GAIN, units="db", ignore="user")


@pytest.mark.parametrize("mark", ["<-110", "< -110 dBm", "lost"])
@pytest.mark.parametrize("has_header", [True, False])
def test_a_first_row_that_is_mostly_marks_is_not_the_header(mark, has_header, csv):
    rows, expected = survey(), GAIN.copy()
    rows[1][1:4], expected[:3, 0] = [mark] * 3, 0
    write_rows(csv, rows if has_header else rows[1:])
    with pytest.raises(cfgpu.InputError, match=f"{re.escape(mark)}.*missing="):
        gains(csv, units="db", rows="users")
    assert_reads(csv, expected, units="db", rows="users", missing=mark)


def test_a_first_row_that_is_all_marks_gives_a_warning(csv):
    rows = survey()
    rows[1][1:] = ["lost"] * 4
    with pytest.warns(UserWarning, match=r"heading lost repeats.*missing="):
        gains(write_rows(csv, rows), units="db", rows="users")


@pytest.mark.parametrize("mark", ["<-110", "lost"])
def test_an_ap_that_is_always_below_the_floor_is_not_taken_for_names(mark, csv):
    write_rows(csv, survey(AP5=[mark] * 6))
    with pytest.raises(cfgpu.InputError, match=r"AP5.*missing="):
        gains(csv, units="db")


@pytest.mark.parametrize("turned", [False, True])
def test_points_of_the_compass_are_names_unless_they_are_coordinates(turned, csv):
    def read(names, **extra):
        rows = survey(**extra)
        rows[0][1:5] = names
        write_rows(csv, zip(*rows, strict=True) if turned else rows)
        return cfgpu.read_drops(csv, units="db", rows="aps" if turned else "users")

    for names in (["North", "South", "East", "West"], ["North", "Hall", "Lab", "Yard"]):
        assert read(names).ap_names == tuple(names)
    with pytest.warns(UserWarning, match="North and East are read as gains"):
        np.testing.assert_allclose(read(["North", "East", "Lab", "Yard"]).gain[0], GAIN)
    drops = read(["Hall", "Roof", "Lab", "Yard"], East=range(6), North=range(10, 16))
    assert drops.aps == 4 and drops.user_positions[0, 1].tolist() == [1, 11]


@pytest.mark.parametrize("name", ["Floor", "Site", "Z"])
def test_aps_that_are_named_like_other_columns_give_a_warning(name, csv):
    rows = survey()
    rows[0][1:] = ["Roof", "Wall", name, "Desk"]
    with pytest.warns(UserWarning, match=f"{name} would pass for gains"):
        gains(write_rows(csv, rows), units="db")


@pytest.mark.parametrize("seed", range(40))
def test_simulated_sites_give_no_warning_however_they_are_rounded(seed, tmp_path):
    random = np.random.default_rng(seed)
    aps, users = random.integers(2, 40), random.choice([2, 3, 5, 10, 40, 300])
    model = {"propagation": str(random.choice(["umi", "three_slope"]))}
    model["side_m"] = float(random.choice([50, 300, 1000]))
    gain = cfgpu.sample_drops(1, aps=int(aps), users=int(users), seed=seed, **model).gain[0]
    levels = (10 * gain.log10().double().numpy() + 20).round(random.choice([0, 1, 6]))
    np.save(path := tmp_path / "a.npy", levels.T)
    assert gains(path, rows="users", **DBM).shape == (1, aps, users)


@pytest.mark.parametrize(
    ("values", "floor", "options"),
    [
        (np.where(DB > -95, DB + 20, -200), "-200", DBM),
        (np.where(DB > -110, DB + 20, -127.5), "-127.5", DBM),
        (np.minimum(-DB, 95), "95", LOSS),
        (np.maximum(GAIN, 1e-10), "1e-10", {}),
    ],
)
def test_a_floor_for_links_that_were_not_heard_gives_a_warning(values, floor, options, csv):
    with pytest.warns(UserWarning, match=f"not heard, set missing={floor}$"):
        gains(write_rows(csv, survey(values)), **options)
    assert_reads(csv, GAIN * (values != float(floor)), missing=floor, **options)


@pytest.mark.parametrize(
    ("units", "values", "heading", "above", "below"),
    [
        ("mw", GAIN * 100, "{} (mW)", [], []),
        ("w", GAIN / 10, "{}_w", [], []),
        ("w", GAIN / 10, "{}", [], [["badge", *"WWWW"]]),
        ("mw", GAIN * 100, "{}", [["Received power in milliwatts"]], []),
        ("mw", GAIN * 100, "{}", [["RSS on floor 12 at 2.4 GHz in mW"]], []),
        ("dbm", DB + 20, "{} [dBm]", [], []),
    ],
)
def test_received_powers_are_not_taken_for_gains_in_silence(
    units, values, heading, above, below, csv
):
    _, *rows = survey(values)
    write_rows(csv, [*above, ["user", *map(heading.format, APS)], *below, *rows])
    as_gains = {"units": "db"} if units == "dbm" else {}
    with pytest.warns(UserWarning, match=f"set units={units} and transmit_power_dbm="):
        gains(csv, **as_gains)
    assert_reads(csv, GAIN, units=units, transmit_power_dbm=20)
    assert_reads(csv, GAIN, offset_db=10 if units == "w" else -20, **as_gains)


def test_watts_may_be_stated_in_the_rows(csv):
    rows = survey(GAIN * 100)
    rows[0][1:] = [f"{ap} (mW)" for ap in APS]
    with pytest.warns(UserWarning, match="set units=mw "):
        gains(write_rows(csv, zip(*rows, strict=True)), rows="aps")


@pytest.mark.parametrize("power", ["100 mW", "100mW", "0.1 W", "100000 µW"])
def test_a_transmit_power_in_the_title_is_not_the_unit_of_the_values(power, csv):
    title = [f"RSS of tags that send {power}"]
    assert_reads(write_rows(csv, [title, *survey(DB + 20)]), GAIN, **DBM)


def test_a_variable_may_say_that_it_holds_watts(tmp_path):
    np.savez(path := tmp_path / "a.npz", rx_power_W=GAIN / 10)
    with pytest.warns(UserWarning, match="set units=w "):
        gains(path, rows="aps")


@pytest.mark.parametrize("heading", ["Distance (m)", "range_m", "delay [ns]", "aoa_deg", "d"])
def test_a_column_with_a_unit_that_no_gain_has_is_no_ap(heading, csv):
    rows = survey(-DB, **{heading: [81.2, 95.5, 110.1, 70.4, 99.9, 104.3]})
    rows[0][1:5] = ["Roof (S)", "hall_m", "Mast 5 GHz", "yard W"]
    if heading == "d":
        rows.insert(1, ["", "dB", "dB", "dB", "dB", "m"])
    assert_reads(write_rows(csv, rows), GAIN, **LOSS)


def test_a_ray_tracers_table_is_read_under_any_suffix_or_its_header_is_blamed(tmp_path):
    rows = [[k + 1, 10 * k, 5, 1.5, 80.5 + 3 * k, -DB[0, k]] for k in range(6)]
    header = ["#", "<X(m)>", "<Y(m)>", "<Z(m)>", "<Distance(m)>", "<PathLoss(dB)>"]
    path = write_rows(tmp_path / "a.txt", [header, *rows], " ")
    assert_reads(path, GAIN[:1], rows="users", **LOSS)
    write_rows(path, [["# n, distance (m), loss (dB)"], *(row[4:] for row in rows)], " ")
    with pytest.warns(UserWarning, match="no gain's.*ignore="):
        gains(path, rows="users", **LOSS)


def test_the_advice_to_ignore_many_columns_works_as_it_stands(csv):
    extra = {f"q{'abcdefghijklmno'[i]}": 400.5 + i + np.arange(6) ** 2 for i in range(15)}
    write_rows(csv, survey(-DB, **extra))
    with pytest.warns(UserWarning) as caught:
        gains(csv, **LOSS)
    advice = re.search(r"ignore=\[(.*?)\]", str(caught[0].message))[1]
    assert_reads(csv, GAIN, ignore=advice.split(","), **LOSS)
