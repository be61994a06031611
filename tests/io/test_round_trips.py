"""Random sites, written in random forms, and damaged at random."""

import contextlib
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import cfgpu
from tests.by_hand import NOISE_W
from tests.damage import flipped
from tests.io.sites import (
    DB,
    GAIN,
    cells,
    gains,
    save_p2m,
    save_v73,
    save_workbook,
    survey,
    write_rows,
)

pytestmark = pytest.mark.filterwarnings("error")
UNITS = {
    "linear": lambda gain: gain,
    "db": lambda gain: 10 * np.log10(gain),
    "path_loss_db": lambda gain: -10 * np.log10(gain),
    "dbm": lambda gain: 10 * np.log10(gain) + 23,
    "db_over_noise": lambda gain: 10 * np.log10(gain * 1e-3 / NOISE_W),
    "linear_over_noise": lambda gain: gain * 1e-3 / NOISE_W,
}
WORDS = {
    "utf-8": "屋上",
    "utf-16": "Ωμ",
    "cp1251": "Точка",
    "shift_jis": "会議室",
    "cp1252": "Büro",
}


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def in_some_units(random):
    units = pick(random, *UNITS)
    return UNITS[units], {"units": units, "transmit_power_dbm": 23 if units == "dbm" else None}


def as_links(random, aps, users, gain, written):
    """Some links are measured twice, and missing ones may have no row."""
    rows = []
    for m, k in random.permutation(list(np.ndindex(gain.shape))):
        if gain[m, k] or not m or not k or random.random() < 0.5:
            shares = pick(random, [1], [0.5, 1.5])
            rows += [[users[k], len(rows), written(gain[m, k] * s), aps[m]] for s in shares]
    return [["tag", "packet", "level", "gateway"], *rows], {"links": ["gateway", 0, -2]}


def as_matrix(random, aps, users, gain, written):
    side = pick(random, "aps", "users")
    down, across, gain = (aps, users, gain) if side == "aps" else (users, aps, gain.T)
    rows = [["name", *across]]
    rows += [[name, *map(written, row)] for name, row in zip(down, gain, strict=True)]
    options = pick(random, {"rows": side}, {"axes": [side, "users" if side == "aps" else "aps"]})
    if random.random() < 0.5:
        place = int(random.integers(1, len(across) + 2))
        for row, cell in zip(rows, ["zone", *random.integers(9, size=len(down))], strict=True):
            row.insert(place, str(cell))
        options["ignore"] = [pick(random, "zone", "z*e", place, place - len(rows[0]))]
    return rows, options


def as_text(random, path, rows, encoding):
    delimiter, mark = pick(random, (",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."))
    quote = pick(random, "", '"')
    texts = [[str(c).replace(".", mark) if isinstance(c, float) else c for c in r] for r in rows]
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in texts]
    text = "\n".join([*pick(random, [], ["Survey", ""], ["# 2031, in the rain"]), *lines, ""])
    path.write_text(text, encoding=encoding, newline=pick(random, "\n", "\r\n"))
    return path


@pytest.mark.parametrize("seed", range(150))
def test_a_table_in_any_form_reads_back_with_its_names_and_no_warning(seed, tmp_path):
    random = np.random.default_rng(seed)
    gain = 10 ** random.uniform(-13, -6, random.integers(2, 9, size=2))
    gain *= random.random(gain.shape) > pick(random, 0, 0.25)
    gain[0, 0] = 1e-9
    encoding, mark = pick(random, *WORDS), pick(random, "", "NA", "<-110", "lost", 999.0)
    aps = [f"{WORDS[encoding]} {m + 8}" for m in range(len(gain))]
    users = [f"u{k}" for k in range(gain.shape[1])]
    convert, options = in_some_units(random)
    lay_out = pick(random, as_links, as_matrix, as_matrix)
    rows, more = lay_out(random, aps, users, gain, lambda g: float(convert(g)) if g else mark)
    if random.random() < 0.25:
        path = save_workbook(tmp_path / "a.xlsx", Sheet=rows)
    else:
        path = as_text(random, tmp_path / "a.csv", rows, encoding)
        options["encoding"] = encoding if encoding in ("cp1251", "shift_jis") else None

    drops = cfgpu.read_drops(path, missing=mark or None, **options, **more)
    np.testing.assert_allclose(drops.gain[0], gain, rtol=1e-9)
    assert (drops.ap_names, drops.user_names) == (tuple(aps), tuple(users))


def save_h5(path, variables):
    with h5py.File(path, "w") as file:
        file.create_dataset("s/g", data=variables["s"]["g"], compression="gzip")


CONTAINERS = {
    "a.npy": lambda path, saved: np.save(path, saved["s"]["g"]),
    "a.npz": lambda path, saved: np.savez_compressed(path, **saved["s"]),
    "a.mat": lambda path, saved: scipy.io.savemat(path, saved, do_compression=True),
    "b.mat": save_v73,
    "a.h5": save_h5,
    "a.pt": lambda path, saved: torch.save({"s": {"g": torch.tensor(saved["s"]["g"])}}, path),
}


@pytest.mark.parametrize("seed", range(60))
def test_an_array_with_any_axes_in_any_container_reads_back(seed, tmp_path):
    random = np.random.default_rng(seed)
    setups, aps, across, up = random.integers(1, 4, size=4) + np.array([0, 1, 1, 0])
    gain = 10 ** random.uniform(-13, -6, (setups, aps, across, up))
    convert, options = in_some_units(random)
    readings = convert(gain[..., None] * [0.2, 1.8])
    if options["units"].startswith("linear") and random.random() < 0.5:
        readings = np.sqrt(readings) * np.exp(2j * np.pi * random.random(readings.shape))
    order = list(random.permutation(5))
    first, second = sorted((order.index(2), order.index(3)))
    order[first], order[second] = 2, 3
    axes = [("setups", "aps", "users", "users", "mean")[axis] for axis in order]
    name = pick(random, *CONTAINERS)
    CONTAINERS[name](tmp_path / name, {"s": {"g": readings.transpose(order).copy()}})
    found = gains(tmp_path / name, axes=axes, **options)
    np.testing.assert_allclose(found, gain.reshape(setups, aps, -1), rtol=1e-9, strict=True)


def save_any(path):
    if path.suffix == ".xlsx":
        save_workbook(path, Sheet=survey(GAIN))
    elif path.suffix == ".csv":
        write_rows(path, survey(GAIN))
    elif path.suffix == ".p2m":
        save_p2m(path, "1 mast", -DB[0])
    else:
        held = {"g": GAIN}
        if path.suffix == ".mat":
            held = {"g": scipy.sparse.csc_array(GAIN), "ap_names": cells(list("abcd"))}
        CONTAINERS[path.name](path, {"s": held})
    return path.read_bytes(), {} if path.suffix in (".xlsx", ".csv", ".p2m") else {"rows": "aps"}


@pytest.mark.parametrize("name", [*CONTAINERS, "a.xlsx"])
def test_a_binary_file_that_is_cut_short_is_rejected_in_one_line(name, tmp_path):
    data, options = save_any(path := tmp_path / name)
    for kept in np.linspace(0, len(data) - 1, 12, dtype=int):
        path.write_bytes(data[:kept])
        with pytest.raises(cfgpu.InputError, match=rf"\A[^\n]*{name}: [^\n]*\Z"):
            gains(path, **options)


@pytest.mark.parametrize("name", ["a.npz", "a.pt", "a.xlsx"])
def test_a_flipped_bit_in_an_archive_is_rejected_or_harmless(name, tmp_path):
    data, options = save_any(path := tmp_path / name)
    for place in np.random.default_rng(0).integers(len(data), size=40):
        path.write_bytes(flipped(data, place, bit=2))
        with contextlib.suppress(cfgpu.InputError):
            np.testing.assert_allclose(gains(path, **options)[0], GAIN)


@pytest.mark.parametrize("name", ["a.csv", "a.p2m", "a.npy"])
def test_a_changed_byte_gives_gains_or_one_line_and_no_other_error(name, tmp_path):
    data, options = save_any(path := tmp_path / name)
    random, errors = np.random.default_rng(0), []
    for place in random.integers(len(data), size=100):
        path.write_bytes(data[:place] + random.bytes(1) + data[place + 1 :])
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                gains(path, **options)
            except cfgpu.InputError as error:
                errors.append(str(error))
    assert errors and not any("\n" in message for message in errors)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_exported_powers_and_serving_sets_give_the_same_rates_again(suffix, link, tmp_path):
    drops, system = cfgpu.sample_drops(3, aps=5, users=4), cfgpu.System(pilots=2)
    pilots, path = cfgpu.assign("random", drops, system), tmp_path / f"a{suffix}"
    keys = {"link": link, "pilot_power": [1, 0.5, 0.25, 1]}
    result = cfgpu.evaluate(drops, pilots, system, serving=2, **keys)
    power = result.power if link == "uplink" else result.ap_power
    cfgpu.write_drops(
        path, drops, power=power, serving=result.serving, pilot_power=keys["pilot_power"]
    )
    stored = np.load(path) if suffix == ".npz" else scipy.io.loadmat(path)
    for name in ("power", "serving", "pilot_power"):
        keys[name] = stored[name] if suffix == ".npz" else np.moveaxis(stored[name], -1, 0)
    again = cfgpu.evaluate(cfgpu.read_drops(path), pilots, system, **keys)
    np.testing.assert_allclose(again.sinr, result.sinr, rtol=1e-4)
    with pytest.raises(cfgpu.InputError, match=r"serving has shape \(2,\)"):
        cfgpu.write_drops(path, drops, serving=[1, 0])
