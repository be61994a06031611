"""A stand-in for a GPU: tensors that hold CPU data and report the device `meta`."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("meta")
aten = torch.ops.aten
_SIZE_DEPENDS_ON_DATA = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal}


def _mapped(function, value):
    """Apply a function to the tensors in nested lists. torch's pytrees take much longer."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a stand-in tensor was used outside StandIn")


class StandIn(TorchDispatchMode):
    """Raises where CUDA would, and counts operator calls and host synchronisations."""

    def __init__(self):
        super().__init__()
        self.calls = self.syncs = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = []

        def unwrapped(tensor):
            tensors.append(tensor)
            return tensor.held if isinstance(tensor, OnDevice) else tensor

        held = _mapped(unwrapped, args)
        options = {name: _mapped(unwrapped, value) for name, value in kwargs.items()}
        wrapped = any(isinstance(tensor, OnDevice) for tensor in tensors)
        plain = any(not isinstance(tensor, OnDevice) and tensor.ndim for tensor in tensors)
        if wrapped and plain and func is not aten.copy_.default:
            raise RuntimeError(f"{func} got tensors on two devices")
        lands_on_device = wrapped
        if kwargs.get("device") is not None:
            lands_on_device, options["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        by_mask = func is aten.index.Tensor and any(t.dtype == torch.bool for t in tensors[1:])
        waits = func.overloadpacket in _SIZE_DEPENDS_ON_DATA or by_mask or not lands_on_device
        self.calls += 1
        self.syncs += wrapped and waits

        result = func(*held, **options)
        if not lands_on_device:
            return result
        result = _mapped(OnDevice, result)
        if torch.Tag.inplace_view in func.tags:
            return return_and_correct_aliasing(func, args, kwargs, result)
        return args[0] if func._schema.is_mutable else result
