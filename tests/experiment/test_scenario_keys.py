import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pytest

import cfgpu
from cfgpu.core.settings import Settings, key
from tests.shared_data import ROOT

EACH_LINE = """
import contextlib, sys
from cfgpu.cli.main import main
for line in sys.argv[1:]:
    print("NEXT")
    with contextlib.suppress(SystemExit):
        main(line.split())
"""


@dataclass(frozen=True, kw_only=True)
class Example(Settings):
    count: int = key(3, least=1)
    share: float = key(0.5, least=0, most=1)
    size: float | None = key(None, above=0)
    kind: Literal["near", "far"] = key("near")
    known: bool = key(True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"count": 2.5}, "count=2.5 is not valid; use a whole number of at least 1"),
        ({"count": True}, "whole number"),
        ({"share": 2}, "use a finite number from 0 to 1"),
        ({"size": float("inf")}, "use a finite number above 0"),
        ({"size": "3"}, "finite number"),
        ({"kind": "fra"}, "did you mean far"),
        ({"known": "false"}, "true or false"),
    ],
)
def test_a_value_outside_its_declaration_is_refused_with_what_would_do(given, message):
    with pytest.raises(cfgpu.InputError, match=message):
        Example(**given)


def test_numpy_scalars_are_stored_as_plain_numbers():
    settings = Example(count=np.int64(2), share=np.float32(0.25), size=4)
    assert json.dumps([settings.count, settings.share, settings.size]) == "[2, 0.25, 4.0]"


def test_one_new_field_makes_a_key_of_every_command_and_renames_nothing(cfgpu_command):
    for folder in ("cfgpu", "conf"):
        shutil.copytree(ROOT / folder, folder)
    (source,) = Path("cfgpu").rglob("system.py")
    field = '    cable_db: float = key(0.0, "Cable loss", "dB", least=0)\n'
    source.write_text(source.read_text().replace("    antennas: int", field + "    antennas: int"))
    shutil.copytree(ROOT / "tests/formats/1/run", "old")
    small = "sweep aps=8 users=[4,5] pilots=2 drops=6 methods=[repulsive,oracle] figures=false"
    small += " backend=torch"  # the copy would compile its kernels anew

    cfgpu_command(small)
    printing = {
        small: "Reusing 24 of 24",
        f"{small} out=old": "Reusing 24 of 24",
        f"{small} out=old cable_db=2": "with cable_db=0.0",
        f"{small} cable_db=-1": "at least 0",
        f"{small} cable_db=[1,2]": "Saved in",
        "assign --help": "cable_db: 0.0",
        "train --help": "cable_db: 0.0",
    }
    command = [sys.executable, "-u", "-c", EACH_LINE, *printing]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    printed = done.stdout.split("NEXT")[1:]
    assert all(words in text for words, text in zip(printing.values(), printed, strict=True))
    assert "Reusing" not in printed[4] and len(list(Path("outputs").iterdir())) == 2
