"""Files shaped like those of public projects and surveys, by the rule of their own README."""

import csv
import json
import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import yaml

import cfgpu
from tests.io.sites import assert_reads, gains
from tests.shared_data import ROOT, shared


def attempt(file, options, read=gains):
    """What was read, or None after an error, and the text of the warnings or of the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(file, **options), " ".join(str(warning.message) for warning in caught)
        except cfgpu.InputError as error:
            return None, str(error)


def test_every_case_is_read_correctly_or_names_the_option_that_fixes_it(monkeypatch):
    monkeypatch.chdir(shared("files"))
    cases = json.loads(shared("files/cases.json").read_text())
    assert cases
    for case in cases:
        file, expected = case["file"], np.array(case["gain"])
        found, messages = attempt(file, case["options"])
        np.testing.assert_allclose(found, expected, rtol=1e-6, strict=True, err_msg=file)
        assert bool(messages) == case.get("warns", False), file

        found, messages = attempt(file, case["first_try"])
        is_same = np.shape(found) == expected.shape and np.allclose(found, expected, 1e-6, 0)
        fixing = case["options"].keys() - case["first_try"].keys()
        assert is_same or any(f"{option}=" in messages for option in fixing), file


@pytest.mark.filterwarnings("error")
def test_measured_campaigns_give_no_warning():
    powder = shared("sites/powder_rss_db.csv")
    levels = np.loadtxt(powder, delimiter=",", skiprows=1)[:, :23].T
    for offset in (0, -40):
        expected = 10 ** ((levels + offset) / 10)
        assert_reads(powder, expected, units="db", rows="users", offset_db=offset)
    options = {"units": "dbm", "transmit_power_dbm": 20, "rows": "users", "missing": 100}
    assert (gains(shared("sites/tut3.mat"), variable="rss", **options) == 0).sum() == 28017


def more_cases(kind):
    path = ROOT.parent / "shared/files/more/cases.json"
    cases = json.loads(path.read_text())[kind] if path.exists() else [{"name": "absent"}]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["name"])


def names_the_cause(case, message):
    words = re.sub(r"\S+\.(csv|mat|xlsx|txt|geojson)", "", message)
    stems = case["says"] if case["verdict"] == "reads_or_says" else []
    return any(re.search(rf"\b{stem}", words, re.IGNORECASE) for stem in stems)


def is_right(case, drops):
    gain = np.array(case["gain"])
    if (
        drops is None
        or drops.gain.shape != gain.shape
        or not np.allclose(drops.gain, gain, 1e-4, 0)
    ):
        return False
    for side in case.keys() & {"ap_positions", "user_positions"}:
        error = getattr(drops, side)[0].numpy() - case[side]
        if case.get("from_degrees"):
            error = (error - error.mean(0)) / (10 * np.ptp(case[side], axis=0).max())
        if abs(error).max() > 1e-3:
            return False
    return True


@more_cases("cases")
def test_more_files_are_read_rightly_or_the_cause_is_named(case, monkeypatch):
    monkeypatch.chdir(shared("files/more"))
    drops, messages = attempt(case["file"], case["options"], cfgpu.read_drops)
    if case.get("follow_ignore") and not is_right(case, drops):
        ignore = yaml.safe_load(re.search(r"ignore=(\[.*?\])", messages)[1])
        drops, _ = attempt(case["file"], case["options"] | {"ignore": ignore}, cfgpu.read_drops)
    assert is_right(case, drops) or names_the_cause(case, messages), messages
    assert not (
        messages and (case.get("quiet") or is_right(case, drops)) and "follow_ignore" not in case
    )


@more_cases("commands")
def test_more_commands_do_what_was_typed(case, cfgpu_command):
    folder = shared("files/more")
    for file in case["files"]:
        shutil.copy(folder / file, ".")
    cfgpu_command("", *shlex.split(case["line"])[1:])
    written, *_ = Path().glob(case["writes"])
    if "gain" in case:
        np.testing.assert_allclose(np.load(written)["gain"], case["gain"], rtol=1e-4)
    if "previous_pilot" in case:
        rows = csv.DictReader(written.read_text().splitlines())
        assert [int(row["previous_pilot"]) for row in rows] == case["previous_pilot"]
