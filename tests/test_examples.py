import ast
import inspect
import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import cfgpu
from examples import equivalent_error, graph_repulsion, place_aps, ray_tracers, rule_networks
from tests.shared_data import ROOT


def test_moving_aps_along_the_gradient_raises_throughput_on_unseen_drops():
    before, after = place_aps.main(steps=40)
    assert after > 1.2 * before


@pytest.mark.slow
def test_a_users_graph_network_learns_to_beat_the_papers_repulsion():
    by_distance, by_network = graph_repulsion.main(steps=250)
    assert by_network > 1.003 * by_distance


@pytest.mark.parametrize("key", ["power", "serving"])
def test_the_example_networks_are_permutation_equivariant(key):
    network = {"power": rule_networks.PowerNetwork, "serving": rule_networks.ServingNetwork}[key]()
    drops, system = cfgpu.sample_drops(2, aps=7, users=5), cfgpu.System(pilots=2)
    labels = cfgpu.assign("random", drops, system)
    aps, users = torch.tensor([3, 0, 6, 1, 2, 5, 4]), torch.tensor([2, 4, 0, 1, 3])
    renumbered = network(cfgpu.Drops(drops.gain[:, aps][..., users]), 1 - labels[:, users], system)
    result = network(drops, labels, system)[..., users]
    torch.testing.assert_close(renumbered, result if key == "power" else result[:, aps])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "network", "rivals", "link"),
    [
        ("power", rule_networks.PowerNetwork, ["full", "fractional"], {}),
        ("serving", rule_networks.ServingNetwork, ["all", "dcc"], {"power": "full"}),
    ],
)
def test_the_example_networks_learn_to_beat_the_built_in_rules(key, network, rivals, link):
    sizes, system = {"aps": 30, "users": 12}, cfgpu.System(pilots=4)
    paper = {"propagation": "three_slope", "layout": "uniform", "objective": "log_rate"}
    trained = cfgpu.train(
        network,
        decides=key,
        system=system,
        steps=250,
        validation_drops=64,
        **sizes,
        **paper,
        **link,
    )
    drops = cfgpu.sample_drops(200, **sizes)
    labels = cfgpu.assign("scalable", drops, system)
    learned, *others = (
        cfgpu.evaluate(drops, labels, system, **{key: rule}, **link).throughput.log().mean()
        for rule in (trained, *rivals)
    )
    assert learned > max(others) + 0.01


@pytest.mark.slow
def test_the_table_of_the_equivalents_error_has_a_row_for_each_case():
    _, _, first, *others = equivalent_error.main(count=1).splitlines()
    assert len(others) == len(equivalent_error.CASES) - 1
    assert [abs(float(x)) < 5 for x in re.findall(r"([+-][\d.]+)%", first)] == [True] * 4
    assert others[-1].count("refused") == 2


def test_a_sionna_radio_map_becomes_one_user_for_each_covered_cell():
    path_gain = torch.tensor([[[1e-8, 0, 3e-9]], [[2e-9, 0, 0]]])  # transmitters, y, x
    centres = torch.tensor([[[0.0, 5, 1.5], [10, 5, 1.5], [20, 5, 1.5]]])
    transmitters = {
        name: SimpleNamespace(position=torch.tensor([[x], [0.0], [10.0]]))
        for name, x in (("west", -5.0), ("east", 30.0))
    }
    drops = ray_tracers.from_sionna(
        SimpleNamespace(transmitters=transmitters),
        SimpleNamespace(path_gain=path_gain, cell_centers=centres),
    )
    np.testing.assert_allclose(drops.gain[0], [[1e-8, 3e-9], [2e-9, 0]], rtol=1e-6)
    assert drops.user_positions[0].tolist() == [[0, 5], [20, 5]]
    assert drops.ap_positions[0].tolist() == [[-5, 0], [30, 0]]
    assert drops.ap_names == ("west", "east")


def test_deepmimo_paths_add_up_in_power():
    power = np.array([[-80, -80, np.nan], [np.nan] * 3, [-100, np.nan, np.nan]])
    stations = [
        SimpleNamespace(
            power=power - 10 * i, tx_pos=[[i, 1, 6]], rx_pos=np.arange(9.0).reshape(3, 3)
        )
        for i in range(2)
    ]
    drops = ray_tracers.from_deepmimo(stations)
    np.testing.assert_allclose(drops.gain[0], [[2e-8, 1e-10], [2e-9, 1e-11]])
    assert drops.user_positions[0].tolist() == [[0, 1], [6, 7]]


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{name}.md"
            for name in (
                "methods",
                "library",
                "fading",
                "book",
                "learning",
                "search",
                "metrics",
                "movement",
                "rules",
            )
        ),
    ],
)
@pytest.mark.slow
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    assert blocks
    exec("\n".join(blocks), names := {})
    if "logits" in names:  # the gradient example must not start at a stationary point
        assert names["logits"].grad.abs().max() > 1e-5 * names["soft"].throughput.mean()


@pytest.mark.parametrize("name", cfgpu.__all__)
def test_every_public_name_has_a_docstring_of_its_own(name):
    # From the source, since a dataclass without a docstring makes up a `__doc__`.
    definition = ast.parse(inspect.getsource(getattr(cfgpu, name))).body[0]
    assert ast.get_docstring(definition)


def test_the_librarys_table_lists_the_public_names_and_no_others():
    manual = (ROOT / "docs/library.md").read_text(encoding="utf-8")
    first_column = " ".join(re.findall(r"^\| (`.+?) \|", manual, re.MULTILINE))
    assert sorted(re.findall(r"`(.+?)`", first_column)) == sorted(cfgpu.__all__)
