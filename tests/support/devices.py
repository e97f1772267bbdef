"""Standing in for a GPU."""

import weakref
from functools import cache
from pathlib import Path

import torch
import torchgen
import yaml
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE, HOST = torch.device("cpu"), torch.device("cpu", 0)
HOST_READS = {"_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "bincount", "masked_select"}
# cuBLAS has none of these for whole numbers or truth values.
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}


def tensors_in(*things):
    return [leaf for leaf in tree_leaves(things) if isinstance(leaf, Tensor)]


class TwoDevices(TorchFunctionMode):
    """Real arithmetic on the CPU, under CUDA's rules for what may meet and what NumPy may read.

    The run's `torch.device` stands for the GPU. A tensor made with no device, or with the text "cpu", is on the host.
    Unlike fake tensors, these have values, so that a whole fit can run.
    """

    def __init__(self, adopts=False):
        """If it `adopts`, the tensors that were made before it are on the GPU."""
        super().__init__()
        self._adopts, self._placings = (
            adopts,
            {True: weakref.WeakValueDictionary(), False: weakref.WeakValueDictionary()},
        )

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        inputs = tensors_in(args, kwargs)
        is_there = any(map(self.holds, inputs))
        if function == Tensor.device.__get__:
            return DEVICE if is_there else HOST
        if function == Tensor.is_cpu.__get__:
            return not is_there
        if name in ("numpy", "__array__") and is_there:
            raise TypeError("NumPy cannot read a tensor that is on the GPU")
        if name in ("cpu", "to"):
            places = ["cpu"] if name == "cpu" else [*args[1:], *kwargs.values()]
            goes_there = next((known for known in map(self._names_device, places) if known is not None), is_there)
            result = function(*args, **kwargs)
            return self._placed(result if goes_there == self.holds(args[0]) else result.clone(), goes_there)
        if name in ("tensor", "as_tensor", "new_tensor"):
            is_there = self.holds(args[0]) if inputs and isinstance(args[0], Tensor) else False
        elif is_there and name not in ("copy_", "expand_as", "view_as", "reshape_as", "set_state"):
            self._refuse_mixing(name, args, inputs)
        if kwargs.get("device") is not None:
            is_there = self._names_device(kwargs["device"])
        if kwargs.get("generator") and not is_there:
            raise RuntimeError(f"{name}: the generator is on the GPU, and the result is not")
        return self._placed(function(*args, **kwargs), is_there)

    def holds(self, tensor):
        key = id(_memory(tensor))
        return key in self._placings[True] or (self._adopts and key not in self._placings[False])

    def _refuse_mixing(self, name, args, inputs):
        """A number may come from the host, and so may an index."""
        if name in ("__getitem__", "__setitem__"):
            inputs = tensors_in(args[0], args[2:])
        if any(tensor.ndim and not self.holds(tensor) for tensor in inputs):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")

    def _names_device(self, place):
        if isinstance(place, Tensor):
            return self.holds(place)
        return place == DEVICE if isinstance(place, torch.device | str) else None

    def _placed(self, result, is_there):
        for memory in map(_memory, tensors_in(result)):
            self._placings[is_there][id(memory)] = memory
        return result


def _memory(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


class Operators(TorchDispatchMode):
    """Each operator that is called, with its tensors' layouts and types, and each read of a value on the host."""

    def __init__(self):
        super().__init__()
        self.called, self.host_reads = set(), []

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, inputs = function.name().removeprefix("aten::"), tensors_in(args, kwargs)
        self.called.add((name, frozenset(each.layout for each in inputs), frozenset(each.dtype for each in inputs)))
        is_masked = name.startswith("index") and any(each.dtype == torch.bool for each in tensors_in(args[1:2]))
        if name.partition(".")[0] in HOST_READS or is_masked:
            self.host_reads.append(name)
        return function(*args, **kwargs or {})


class HostCopies(TorchFunctionMode):
    """Notes the reads that call no operator on a CPU."""

    def __init__(self, host_reads):
        super().__init__()
        self._host_reads = host_reads

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (Tensor.tolist, Tensor.numpy, Tensor.cpu):
            self._host_reads.append(function.__name__)
        return function(*args, **kwargs or {})


def runs_on_cuda(name, layouts, dtypes):
    """By native_functions.yaml, from which torch builds its dispatch tables for every device."""
    if name.partition(".")[0] in PRODUCTS and not all(dtype.is_floating_point for dtype in dtypes):
        return False
    entry = _native_functions()[name]
    keys = _keys(entry)
    if "structured_delegate" in entry:
        keys |= _keys(_native_functions()[entry["structured_delegate"]])
    needed = "SparseCsrCUDA" if torch.sparse_csr in layouts else "SparseCUDA" if torch.sparse_coo in layouts else "CUDA"
    return not keys or needed in keys or any(key.startswith("Composite") for key in keys)


def _keys(entry):
    keys = {key.strip() for keys in entry.get("dispatch", ()) for key in keys.split(",")}
    return keys | ({"CPU", "CUDA"} if "ufunc_inner_loop" in entry else set())


@cache
def _native_functions():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(encoding="utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}
