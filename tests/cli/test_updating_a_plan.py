import csv
from pathlib import Path

import pytest

from tests.by_hand import small_drops

LINE = "assign input=site.csv units=db pilots=3 random_draws=1 power=full"
GAINS_DB = 10 * small_drops(1, users=10).gain[0].log10().T


def write_site(users):
    header = "user," + ",".join(f"ap{m}" for m in range(12))
    rows = [f"Zoë {k}," + ",".join(f"{value:.2f}" for value in GAINS_DB[k]) for k in users]
    Path("site.csv").write_text("\n".join([header, *rows]), encoding="utf-8")


def plan(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return {row["user"]: row for row in csv.DictReader(file)}


def test_users_are_matched_by_name_and_those_who_moved_are_listed(cfgpu_command):
    write_site(range(8))
    cfgpu_command(f"{LINE} method=random out=old.csv")
    write_site([9, 7, 6, 5, 4, 3, 2, 1])
    printed = cfgpu_command(f"{LINE} start=old.csv max_changes=2 out=new.csv")
    old, new = plan("old.csv"), plan("new.csv")
    moved = [name for name in new if name in old and new[name]["pilot"] != old[name]["pilot"]]
    assert 0 < len(moved) <= 2
    assert [name for name, row in new.items() if row["change"] == "moved"] == moved
    for name in moved:
        assert new[name]["previous_pilot"] == old[name]["pilot"]
        assert f"{name} ({old[name]['pilot']} to {new[name]['pilot']})" in printed
    assert new["Zoë 9"]["change"] == "joined"
    assert "Joined (1): Zoë 9" in printed
    assert "Left (1): Zoë 0" in printed


@pytest.mark.parametrize("method", ["rate_search", "learned"])
def test_an_unchanged_site_moves_nobody_and_a_plan_can_be_updated_in_place(method, cfgpu_command):
    write_site(range(10))
    cfgpu_command(f"{LINE} method={method} out=plan.csv")
    first = plan("plan.csv")
    assert "Nobody moved" in cfgpu_command(f"{LINE} method={method} start=plan.csv out=plan.csv")
    assert [row["pilot"] for row in plan("plan.csv").values()] == [
        r["pilot"] for r in first.values()
    ]


def test_names_that_look_like_formulas_are_found_again(cfgpu_command):
    write_site(range(4))
    Path("site.csv").write_text(Path("site.csv").read_text("utf-8").replace("Zoë", "@desk"))
    cfgpu_command(f"{LINE} out=plan.csv")
    assert "Joined" not in cfgpu_command(f"{LINE} start=plan.csv")


def test_a_typed_plan_needs_only_users_and_pilots(cfgpu_command):
    write_site(range(3))
    Path("my plan.txt").write_text("Pilot;User\r\n2;Zoë 1\r\n;Zoë 0\r\n1,0;Zoë 2\r\n", "utf-16")
    cfgpu_command(f"{LINE} max_changes=0 out=new.csv", "start=my plan.txt")
    assert [row["pilot"] for row in plan("new.csv").values()] == ["0", "2", "1"]


def test_the_error_of_a_files_gains_is_allowed_for_and_not_added(cfgpu_command):
    write_site(range(10))
    for method, is_same in (("scalable", True), ("rate_search", False)):
        for error in (0, 12):
            cfgpu_command(f"{LINE} method={method} gain_error_db={error} out={error}.csv")
        assert (plan("0.csv") == plan("12.csv")) == is_same


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("a,b\n1,2", "no columns user and pilot"),
        ("user,pilot\nZoë 1,3", "line 2 has pilot '3'; with pilots=3 use 0 to 2"),
        ("user,pilot\nZoë 1,0.5", "line 2 has pilot '0.5'"),
        ("user,pilot\nZoë 1,1\nZoë 1,2", "line 3 has user Zoë 1 again"),
        ("user,pilot\nZoë 1,1\nZoë 2", "line 3 is cut short"),
        ("user,pilot\nAnn,1", "none of the input's users"),
    ],
)
def test_a_bad_plan_is_refused_and_nothing_is_written(text, message, cfgpu_command):
    write_site(range(4))
    if text is not None:
        Path("old.csv").write_text(text, encoding="utf-8")
    assert message in cfgpu_command(f"{LINE} start=old.csv out=new.csv", fails=True)
    assert not Path("new.csv").exists()
