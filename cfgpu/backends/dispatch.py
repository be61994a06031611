"""Choose whether torch, a Numba kernel or a Triton kernel runs an operation.

An operation is a torch function. That function is the reference: it runs on any device and is
differentiable. A kernel does the same work faster, and lists the physical settings it supports.
An argument that describes a link or a model has an attribute `settings`, which names the settings
in use. If a kernel does not list all of them, torch does the work, so none is ever ignored.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial, update_wrapper
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from cfgpu.backends import gpu
from cfgpu.core.checks import InputError, one_of

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
NUMBA, TRITON = "numba", "triton"
OPERATIONS: list["Operation[..., Any]"] = []
_log = logging.getLogger(__name__)


class Implementation(NamedTuple):
    """A registered kernel. `Operation.kernel` describes the fields."""

    backend: str
    function: Callable[..., Any]
    supports: Set[str]
    when: Callable[..., bool]
    has_near_ties: bool
    cancels: bool


class Backend(NamedTuple):
    """How the Numba kernels, or the Triton kernels, are run.

    Attributes:
        runs_on: whether it takes tensors on this type of device.
        run: `run(operation, kernel, arguments)` returns the operation's result.
    """

    runs_on: Callable[[str], bool]
    run: Callable[["Operation[..., Any]", Implementation, tuple[Any, ...]], Any]


class Operation(Generic[Arguments, Returned]):
    """A function that calls the first suitable kernel, or else its torch reference."""

    __name__: str

    def __init__(self, reference: Callable[Arguments, Returned]) -> None:
        update_wrapper(self, reference)
        self.reference = reference
        self.kernels: list[Implementation] = []

    def kernel(
        self,
        backend: str,
        *,
        supports: Set[str] = frozenset(),
        when: Callable[..., bool] = lambda *_: True,
        has_near_ties: bool = False,
        cancels: bool = False,
    ) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
        """Return a decorator that registers a kernel of this operation.

        Args:
            backend: NUMBA or TRITON.
            supports: the settings that the kernel implements, or that cannot change its result.
            when: takes the arguments, and returns whether the kernel handles their sizes and dtype.
            has_near_ties: whether rounding can change a drop's result visibly, as in a search.
            cancels: whether small entries of its results may have few right digits, as they
                do where they are differences of large ones.
        """

        def register(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
            self.kernels.append(
                Implementation(backend, function, supports, when, has_near_ties, cancels)
            )
            return function

        return register

    def kernel_for(self, *arguments: Any) -> Implementation | None:
        settings = {name for argument in arguments for name in getattr(argument, "settings", ())}
        for kernel in self.kernels:
            is_supported = settings <= kernel.supports
            if is_supported and can_run(kernel.backend, *arguments) and kernel.when(*arguments):
                return kernel
        return None

    def on_torch(self, *arguments: Any) -> Returned:
        """Run the reference, with kernels switched off in all that it calls too."""
        function: Callable[..., Returned] = self.reference
        with using({}):
            return function(*arguments)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Returned:
        assert not _, "an operation takes its arguments by position"
        if (kernel := self.kernel_for(*arguments)) is None:
            return self.reference(*arguments, **_)
        return _allowed.get()[kernel.backend].run(self, kernel, arguments)


def _run_triton(
    operation: Operation[..., Any],
    kernel: Implementation,
    arguments: tuple[Any, ...],
    *,
    falls_back: bool,
) -> Any:
    """Run a Triton kernel. If it fails its check, raise, or use torch from now on."""
    try:
        leeway = kernel.has_near_ties, kernel.cancels
        return gpu.run_checked(kernel.function, operation.on_torch, arguments, *leeway)
    except gpu.KernelError as error:
        failure = f"GPU kernel for {operation.__name__} {error}"
        if not falls_back:
            raise InputError(f"the {failure}; backend=auto falls back to torch") from error
        is_too_large = error.is_too_large
    _log.warning("The %s, so torch does its work%s.", failure, " at this size" * is_too_large)
    sizes = _sizes(arguments)

    def suits(*others: Any) -> bool:
        return _sizes(others) != sizes and kernel.when(*others)

    operation.kernels = [other for other in operation.kernels if other is not kernel]
    if is_too_large:  # for this GPU. A kernel that gave wrong numbers is trusted at no size.
        operation.kernels.append(kernel._replace(when=suits))
    return operation(*arguments)


def _sizes(arguments: Iterable[Any]) -> set[torch.Size]:
    return {item.shape[1:] for item in tensors_in(arguments) if isinstance(item, Tensor)}


_NUMBA = Backend(
    runs_on=lambda device: device == "cpu",
    run=lambda operation, kernel, arguments: kernel.function(*arguments),
)
_TRITON_IF_IT_WORKS = Backend(
    runs_on=lambda device: device == "cuda" and gpu.is_installed(),
    run=partial(_run_triton, falls_back=True),
)
_TRITON_FORCED = Backend(
    runs_on=lambda device: device == "cuda" or gpu.is_interpreted(),
    run=partial(_run_triton, falls_back=False),
)
# The values of `backend=`, and the kernels that each allows beside torch.
BACKENDS: dict[str, dict[str, Backend]] = {
    "auto": {NUMBA: _NUMBA, TRITON: _TRITON_IF_IT_WORKS},
    "torch": {},
    "triton": {TRITON: _TRITON_FORCED},
}
_allowed: ContextVar[dict[str, Backend]] = ContextVar("backends", default=BACKENDS["auto"])


def operation(reference: Callable[Arguments, Returned]) -> Operation[Arguments, Returned]:
    """Decorate a torch function so that kernels can be registered for it."""
    OPERATIONS.append(wrapped := Operation(reference))
    return wrapped


def can_run(backend: str, *arguments: Any) -> bool:
    """Whether the backend is allowed and runs on the tensors' device, and no gradient is needed."""
    if backend not in _allowed.get():
        return False
    tensors = [item for item in tensors_in(arguments) if isinstance(item, Tensor)]
    on_device = all(_allowed.get()[backend].runs_on(tensor.device.type) for tensor in tensors)
    return on_device and not needs_gradient(*tensors)


def tensors_in(arguments: Iterable[Any]) -> list[Any]:
    """The arguments, with its attribute `tensors` in the place of each that has one."""
    return [item for argument in arguments for item in getattr(argument, "tensors", [argument])]


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether any of the tensors is being differentiated: backwards, forwards or by torch.func."""
    return any(
        (tensor.requires_grad and torch.is_grad_enabled())
        or is_transformed(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
        if tensor is not None
    )


def is_transformed(tensor: Tensor) -> bool:
    """Whether the tensor is wrapped by a torch.func transform, and so has no storage."""
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def use_backend(name: str) -> AbstractContextManager[None]:
    """Set the backend for a block. "torch" uses no kernels, and "triton" has no fallback."""
    return using(BACKENDS[one_of("backend", name, BACKENDS)])


@contextmanager
def using(backends: dict[str, Backend]) -> Iterator[None]:
    token = _allowed.set(backends)
    try:
        yield
    finally:
        _allowed.reset(token)


def check_backend(name: Any, device: Any, dtype: torch.dtype) -> None:
    """Raise InputError if the backend is unknown or cannot run on this device."""
    if one_of("backend", name, BACKENDS) != "triton":
        return
    if not gpu.is_installed():
        raise InputError("backend=triton needs Triton; run pip install triton, or use backend=auto")
    if not _TRITON_FORCED.runs_on(str(device).partition(":")[0]):
        raise InputError(
            "backend=triton needs device=cuda, or TRITON_INTERPRET=1 in the environment to "
            "interpret the kernels slowly on the CPU"
        )
    if dtype != torch.float32:
        _log.warning("The GPU kernels are for float32, so torch does the work in float64.")
