"""What `test_compiled_kernels` runs: compile launches for a GPU that is not there."""

import re
import subprocess
import tempfile
from types import SimpleNamespace

import torch

from cfgpu.backends import gpu
from cfgpu.backends.dispatch import TRITON, Backend, use_backend, using
from cfgpu.link.power.duality import LocalPrecoders
from tests.backends.inputs import Inputs
from tests.backends.interpreting import WITH_TRITON

# The shared memory that every GPU from the T4 on gives one program.
SHARED_BYTES = 64 * 1024


def every_launch():
    """One launch of each variant, from the smallest size to beyond the largest supported."""
    launches = {}

    def offer(name, cases):
        with using(
            {TRITON: Backend(lambda device: True, lambda op, _, arguments: op.on_torch(*arguments))}
        ):
            for arguments in cases:
                if kernel := WITH_TRITON[name].kernel_for(*arguments):
                    with gpu.recording(dry=True) as recorded:
                        kernel.function(*arguments)
                    launches.update({launch.variant: launch for launch in recorded})

    with use_backend("torch"):
        for users in (1, 17, 33, 49, 65, 129):
            inputs = Inputs(3, users, 2, torch.float32)
            for name in WITH_TRITON:
                offer(name, list(getattr(inputs, name)()))
    for groups in (2, 5, 9, 17, 33):
        for slots in (1, 5, 9, 17, 33, 65):
            labels = torch.zeros(1, slots, dtype=torch.long)
            offer("swap_until_done", [(torch.zeros(1, slots, slots), labels, groups, labels > 0)])
    for aps, leaks in ((3, 1), (129, 9), (257, 1), (3, 17)):
        shapes = (1, 33, aps), (1, 33, leaks, aps), (1, 33, leaks), (1, 1, 33, aps)
        terms = LocalPrecoders._make(torch.zeros(shape, dtype=torch.float64) for shape in shapes)
        offer("max_min_amplitudes", [(terms._replace(victim=terms.victim.long()), 1e-3)])
    return list(launches.values())


def faults_of(launch, architecture):
    import triton
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    triton.runtime.driver.set_active(driver)
    built = launch.kernel.load().warmup(*launch.arguments, grid=(1,), **launch.keywords)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(built.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    # The warps are chosen for the release that CI installs. Later assemblers spill a few registers.
    may_spill = launch.kernel.spilled_bytes + (0 if triton.__version__.startswith("3.6") else 256)
    faults = {
        "TF32": ".tf32" in built.asm["ptx"],
        "float64": ".f64" in built.asm["ptx"] and not launch.kernel.uses_float64,
        "spills": int(re.search(r"STACK:(\d+)", usage)[1]) > may_spill,
        "shared memory": built.metadata.shared > SHARED_BYTES,
    }
    return [fault for fault, is_there in faults.items() if is_there]


def faults_by_variant(architecture, largest_only):
    launches = every_launch()
    if largest_only:
        launches = list({launch.kernel: launch for launch in launches}.values())
    assert {launch.kernel for launch in launches} == set(gpu.KERNELS)
    return {
        f"{launch.kernel.module} {launch.kernel.name} {launch.constants}": faults_of(
            launch, architecture
        )
        for launch in launches
    }


def planted_faults(name, size, warps):
    kernel = gpu.TritonKernel("tests.backends.planted_triton", name)
    gpu.KERNELS.remove(kernel)
    with gpu.recording(dry=True) as launches:
        kernel.launch(1, torch.zeros(size, size), warps=warps, SIZE=size)
    return faults_of(launches[0], 80)
