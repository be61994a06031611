import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import cfgpu
from cfgpu.backends.dispatch import use_backend
from cfgpu.backends.precision import full_precision
from tests.workloads import SYSTEM

PRODUCTS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)


def precisions():
    return [product.fp32_precision for product in PRODUCTS]


@pytest.fixture(autouse=True)
def restore_precision_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    for setting in (torch.backends, *PRODUCTS):
        setting.fp32_precision = "none"


def test_reduced_precision_settings_change_no_result_and_are_restored():
    drops = cfgpu.sample_drops(4)
    with use_backend("torch"):
        expected = cfgpu.evaluate(drops, "oracle", SYSTEM).sinr
        seen = []

        def spy(drops, system, *, seed):
            seen.append(torch.backends.cuda.matmul.fp32_precision)
            return cfgpu.assign("random", drops, system)

        torch.set_float32_matmul_precision("medium")
        with torch.autocast("cpu"):
            result = cfgpu.evaluate(drops, "oracle", SYSTEM).sinr
            cfgpu.assign(spy, drops, SYSTEM)
        assert torch.get_float32_matmul_precision() == "medium"
    assert seen == ["ieee"]
    assert torch.equal(result, expected)


@pytest.mark.parametrize("is_old", [True, False])
def test_inside_a_call_the_old_and_new_switches_agree_and_cudnn_is_off_too(is_old):
    backends = torch.backends
    settings = (*PRODUCTS, backends.cudnn.conv, backends.cudnn.rnn)
    if is_old:
        backends.cuda.matmul.allow_tf32 = True
    else:
        backends.cuda.matmul.fp32_precision = "tf32"
    before = [setting.fp32_precision for setting in settings]
    with full_precision():
        assert not backends.cuda.matmul.allow_tf32 and not backends.cudnn.allow_tf32
        assert {setting.fp32_precision for setting in settings} == {"ieee"}
    assert [setting.fp32_precision for setting in settings] == before
    assert backends.cudnn.allow_tf32 and (not is_old or backends.cuda.matmul.allow_tf32)


def test_a_setting_for_all_of_torch_still_governs_products_after_a_call():
    torch.backends.fp32_precision = "tf32"
    cfgpu.evaluate(cfgpu.sample_drops(1), "oracle", SYSTEM)
    assert precisions() == ["tf32", "tf32"]
    torch.backends.fp32_precision = "ieee"
    assert precisions() == ["ieee", "ieee"]


def test_calls_that_overlap_in_threads_keep_full_precision_and_restore_the_setting():
    drops, seen = cfgpu.sample_drops(1), []
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first(drops, system, *, seed):
        first_in.set()
        assert second_in.wait(20)
        return torch.zeros(1, drops.users, dtype=torch.long)

    def second(drops, system, *, seed):
        second_in.set()
        assert first_out.wait(20)
        seen.extend(precisions())
        return torch.zeros(1, drops.users, dtype=torch.long)

    torch.set_float32_matmul_precision("high")
    with ThreadPoolExecutor(2) as pool:
        early = pool.submit(cfgpu.assign, first, drops, SYSTEM)
        assert first_in.wait(20)
        late = pool.submit(cfgpu.assign, second, drops, SYSTEM)
        early.result()
        first_out.set()
        late.result()
    assert seen == ["ieee", "ieee"]
    assert precisions() == ["tf32", "tf32"]
