from dataclasses import replace

import pytest
import torch

import cfgpu
from cfgpu.backends.dispatch import NUMBA, can_run
from cfgpu.benchmark import speed_map, tables
from cfgpu.benchmark.machine import CPU, Limits, Path, check_agreement, paths_on
from cfgpu.benchmark.workloads import Comparison


def test_a_gpu_is_timed_beside_eager_torch_and_the_cpu():
    paths = paths_on(torch.device("cuda:1"))
    assert [(path.backend, str(path.device)) for path in paths[-2:]] == [
        ("torch", "cuda:1"),
        ("auto", "cpu"),
    ]


def test_paths_that_differ_in_more_than_near_ties_are_not_timed():
    def agreement(wrong_drops):
        results = iter([torch.ones(20, 3).index_fill(0, torch.arange(wrong_drops), 1.01)])
        return check_agreement(paths_on(CPU), lambda _: next(results, torch.ones(20, 3)), "this")

    assert "95% of 20" in agreement(1)
    with pytest.raises(cfgpu.InputError, match="only 75%"):
        agreement(5)


def test_each_path_has_its_column_and_another_device_no_share_of_the_limit(monkeypatch, capsys):
    other = Path("other", "auto", torch.device("cpu", 0))
    monkeypatch.setattr(tables, "paths_on", lambda device: [*paths_on(device), other])
    monkeypatch.setattr(tables, "measure_limits", lambda *_: Limits(1e9, 1e9))
    job = Comparison(3, 6, 4, cfgpu.System(pilots=2), CPU, torch.float32)
    assert list(tables.stage_table(job, 1)) == ["compiled", "torch", "other"]
    printed = capsys.readouterr().out
    assert "other, drops/s" in printed and "other, of limit" not in printed


def test_the_report_times_paths_that_agree_and_names_each_fault(monkeypatch, cfgpu_command):
    def spoilt(drops, pilots, system, **link):
        result = cfgpu.evaluate(drops, pilots, system, **link)
        if can_run(NUMBA) and link.get("serving") == "dcc":
            raise RuntimeError("no | driver\nhere")
        is_wrong = can_run(NUMBA) and link.get("serving") == 10
        return replace(result, sinr=result.sinr * (1.01 if is_wrong else 1))

    line = "benchmark drops=2 aps=10 users=6 pilots=2 repeats=1 report=true"
    monkeypatch.setattr(speed_map, "ROWS", (*speed_map.ROWS[:4], speed_map.ROWS[-4]))
    assert "Every path agrees with torch" in cfgpu_command(line)
    monkeypatch.setattr(speed_map, "evaluate", spoilt)
    printed = cfgpu_command(line)
    assert "serving=dcc | **RuntimeError: no driver here** | " in printed
    assert "serving=10 | **agrees in only 0% of the drops** | " in printed
    assert "2 entries are faults" in printed
    assert "leave out" in cfgpu_command(line, "city=false", fails=True)
