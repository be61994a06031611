"""Positions reach the right APs, in metres, from registers, maps and the gains' own file."""

import json

import numpy as np
import pytest
import scipy.io

import cfgpu
from tests.io.sites import APS, GAIN, save_workbook, survey, write_rows

pytestmark = pytest.mark.filterwarnings("error")
XY = [[10.5, 20], [-3, -4.25], [0, 7], [1000, 0]]
SHUFFLED = (2, 0, 3, 1)
# At 60° north, a thousandth of a degree is 55.8 m to the east and 111.4 m to the north.
STEPS = np.array([[0, 0], [1, 0], [0, 2], [3, 1]])
DEGREES, METRES = (11.5, 60) + STEPS / 1000, STEPS * (55.8, 111.4)


def placed(csv, rows, names=APS, **options):
    gains = survey()
    gains[0][1:] = names
    aps = write_rows(csv.with_name("aps.csv"), rows) if isinstance(rows, list) else rows
    drops = cfgpu.read_drops(write_rows(csv, gains), units="db", ap_positions=aps, **options)
    return drops.ap_positions[0].numpy()


@pytest.mark.parametrize("heading", ["site_id", "PCI", "asset", "licence ref", ""])
@pytest.mark.parametrize("names", [[417, 23, 388, 90], [1, 2, 3, 4], ["Mill Lane", *"bcd"]])
def test_a_register_is_matched_by_whichever_column_has_the_names(heading, names, csv):
    rows = [["owner", "x", "y", "watts", heading], ["Town", "", "", 5, "planned"]]
    rows += [["Town", *XY[m], 5, str(names[m]).upper().replace(" ", "\xa0")] for m in SHUFFLED]
    assert placed(csv, rows, names).tolist() == XY


@pytest.mark.parametrize("heading", ["cell_id", "asset"])
def test_identifiers_that_lack_the_prefix_of_the_gains_are_refused(heading, csv):
    rows = [[heading, "x", "y"], *([70 + m, *XY[m]] for m in SHUFFLED)]
    with pytest.raises(cfgpu.InputError, match=f"0 rows for cell_70 in its column {heading}"):
        placed(csv, rows, [f"cell_{70 + m}" for m in range(4)])


def test_order_is_used_with_a_warning_beside_unknown_numbers_and_else_with_a_note(csv, capsys):
    rows = [["asset", "x", "y"], *([70 + 3 * m, *xy] for m, xy in enumerate(XY))]
    with pytest.warns(UserWarning, match="by their order; if column asset"):
        placed(csv, rows)
    rows[0][0] = "azimuth"
    assert placed(csv, rows).tolist() == XY
    assert "matched by their order" in capsys.readouterr().out


def test_two_columns_that_give_the_names_different_rows_are_refused(csv):
    rows = [["name", "backhaul", "x", "y"], *([APS[m], APS[m - 1], *XY[m]] for m in range(4))]
    with pytest.raises(cfgpu.InputError, match="name and backhaul both"):
        placed(csv, rows)


def test_two_columns_of_numbers_need_no_headings_but_three_do(csv):
    assert placed(csv, XY).tolist() == XY
    assert placed(csv, [[m, 7.5] for m in range(4)]).tolist() == [[m, 7.5] for m in range(4)]
    assert placed(csv, [[APS[m], *XY[m]] for m in SHUFFLED]).tolist() == XY
    with pytest.raises(cfgpu.InputError, match="headings x and y"):
        placed(csv, [[*xy, 12] for xy in XY])


@pytest.mark.parametrize("form", ["table", "array"])
def test_degrees_are_not_taken_for_metres_in_silence(form, csv):
    source = [["x", "y"], *DEGREES.tolist()] if form == "table" else DEGREES
    with pytest.warns(UserWarning, match="position_units=degrees"):
        placed(csv, source)
    metres = placed(csv, source, position_units="degrees")
    np.testing.assert_allclose(metres - metres[0], METRES, atol=0.2)
    np.testing.assert_array_equal(placed(csv, source, position_units="metres"), DEGREES)


def test_units_of_positions_that_are_not_there_are_refused(csv):
    with pytest.raises(cfgpu.InputError, match="no positions"):
        cfgpu.read_drops(write_rows(csv, survey()), units="db", position_units="degrees")


def test_geojson_points_are_matched_by_any_property(csv):
    features = [
        {
            "properties": {"owner": "Town", "ref": APS[m], "lat": None},
            "geometry": {"type": "Point", "coordinates": [*DEGREES[m], 30]},
        }
        for m in SHUFFLED
    ]
    (path := csv.with_name("aps.geojson")).write_text(json.dumps({"features": features}))
    metres = placed(csv, path)
    np.testing.assert_allclose(metres - metres[0], METRES, atol=0.2)
    features[1]["geometry"]["type"] = "Polygon"
    for content, cause in (({"features": features}, "feature 2 is no Point"), ([1], "GeoJSON")):
        path.write_text(json.dumps(content))
        with pytest.raises(cfgpu.InputError, match=cause):
            placed(csv, path)


def test_positions_may_be_a_variable_or_a_sheet_of_the_gains_file(tmp_path):
    scipy.io.savemat(mat := tmp_path / "a.mat", {"BETAA": GAIN, "site": {"masts": XY}})
    masts = [["name", "x", "y"], *([APS[m], *XY[m]] for m in SHUFFLED)]
    book = save_workbook(tmp_path / "a.xlsx", loss=survey(), masts=masts)
    sheet = {"variable": "loss", "units": "db"}
    for path, source, options in (
        (mat, "site.masts", {}),
        (book, "masts", sheet),
        (book, book, sheet),
    ):
        drops = cfgpu.read_drops(path, ap_positions=source, **options)
        assert drops.ap_positions[0].tolist() == XY
    with pytest.raises(cfgpu.InputError, match=r"no file.*did you mean masts"):
        cfgpu.read_drops(book, ap_positions="mast", **sheet)
