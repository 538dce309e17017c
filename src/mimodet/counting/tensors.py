"""Counting PyTorch's operations, by the rules of their likes in NumPy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from mimodet.counting.rules import RULES
from mimodet.counting.watch import Watch
from mimodet.recording.stand_ins import give_up, mapped

_LIKES = {
    "add": """sub rsub neg relu threshold hardtanh clamp clamp_min clamp_max cat clone to_copy
        unsafe_view unsafe_split split_with_sizes conj_physical complex lift_fresh lift_fresh_copy
        empty zeros ones full eye arange scalar_tensor zero new_zeros new_ones new_empty new_full
        empty_strided masked_fill index_put index_select index_add gather scatter scatter_add
        embedding diag_embed diagonal_copy constant_pad_nd topk local_scalar_dense eq ne lt le gt ge
        bitwise_not rand randn rand_like randn_like randint normal uniform linalg_check_errors
        repeat_interleave masked_select max_pool2d_with_indices""",
    "multiply": "mul",
    "divide": "div",
    "power": "pow",
    "matmul": "mm bmm mv",
    "sign": "sgn",
    "exp": "atanh atan leaky_relu elu",
    "expit": "sigmoid rsqrt softplus",
    "softmax": "safe_softmax",
    "inv": "linalg_inv_ex",
    "cholesky": "linalg_cholesky_ex",
    "solve": "linalg_solve_ex",
    "solve_triangular": "linalg_solve_triangular",
    "lu": "linalg_lu_factor_ex linalg_det linalg_slogdet",
    "eigh": "linalg_eigh",
    "svd": "linalg_svd",
    "qr": "linalg_qr",
    "pinv": "linalg_pinv",
    "lstsq": "linalg_lstsq",
}
_NAMES = {own: like for like, names in _LIKES.items() for own in names.split()}
# For each entry of the first argument. A batch norm's fixed statistics fold into one factor.
_BY_ENTRY = {"native_batch_norm": 1, "native_layer_norm": 3, "gelu": 4, "silu": 3, "lerp": 1}
_BY_ENTRY |= {"addcmul": 1, "addcdiv": 1, "polar": 4, "linalg_vector_norm": 1}


def _as_array(item: Any) -> Any:
    if not isinstance(item, torch.Tensor):
        return item
    return (item.float() if item.dtype == torch.bfloat16 else item).numpy(force=True)


class _Operations(TorchDispatchMode):
    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self._watch = watch

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Skipping it would import it, which takes seconds."""
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), keywords: Any = None) -> Any:
        name, watch = op.overloadpacket.__name__, self._watch
        if op.is_view:
            return op(*args, **keywords or {})
        given = mapped(_as_array, (args[0].clone(), *args[1:]) if name.endswith("_") else args)
        result, name = op(*args, **keywords or {}), name.strip("_")
        out = mapped(_as_array, result)
        masks = args[1] if name in ("index", "index_put") else ()
        watch.varies |= name in ("local_scalar_dense", "nonzero", "masked_select")
        watch.varies |= any(getattr(own, "dtype", None) == torch.bool for own in masks)
        if name in ("addmm", "baddbmm", "addmv"):
            watch.count("matmul", out, *given[1:])
        elif name == "cholesky_solve":
            watch.count("cho_solve", out, given[1])
        elif name == "cholesky_inverse":
            watch.count("lu", out, given[0])
        elif name == "convolution":
            watch.total += (given[0] if given[6] else out).size * math.prod(given[1].shape[1:])
        elif name in _BY_ENTRY:
            watch.total += _BY_ENTRY[name] * given[0].size * (1 + (given[0].dtype.kind == "c"))
        elif (like := _NAMES.get(name, name)) in RULES:
            watch.count(like, out[0] if like == "solve" else out, *given[:2])
        else:
            give_up(f"torch's {name}")
        return result


class _Exits(TorchFunctionMode):
    """Numbers that go on to NumPy or Python stay watched."""

    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self._watch = watch

    def __torch_function__(self, f: Any, types: Any, args: Any = (), keywords: Any = None) -> Any:
        name = getattr(f, "__name__", "")
        if name in ("__float__", "__complex__", "__array__", "data_ptr", "__dlpack__"):
            give_up("data that leave PyTorch")
        result = f(*args, **keywords or {})
        return self._watch.wrap(result) if name in ("numpy", "item", "tolist") else result


@contextmanager
def watching_torch(watch: Watch) -> Iterator[None]:
    with torch.no_grad(), _Exits(watch), _Operations(watch):
        yield
