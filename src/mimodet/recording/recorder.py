"""The listener that records. Its stand-ins hold ids, and know no values but those of constants."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.recording import arithmetic, indexing
from mimodet.recording.entrywise import ENTRYWISE, USE_WHERE
from mimodet.recording.linear_algebra import LINEAR_ALGEBRA
from mimodet.recording.reductions import REDUCTIONS
from mimodet.recording.stand_ins import (
    MAKE_IT_HERE,
    Purpose,
    StandIn,
    give_up,
    mapped,
    stand_ins_in,
)
from mimodet.recording.tape import BOOLEAN, COMPLEX, CONSTANT, INTEGER, REAL, Tape, joined, parts

# NumPy's and SciPy's functions that compute, by name.
FUNCTIONS = ENTRYWISE | REDUCTIONS | LINEAR_ALGEBRA
# These only rearrange their first argument, so they work on ids as they do on numbers.
_MOVING = """
    T mT real imag conj conjugate positive copy reshape ravel flatten squeeze expand_dims transpose
    matrix_transpose swapaxes moveaxis rollaxis permute_dims broadcast_to atleast_1d atleast_2d
    concatenate concat stack hstack vstack dstack column_stack block split array_split hsplit vsplit
    unstack tile repeat roll flip flipud fliplr delete diag diagonal diagflat tril triu
    array asarray asanyarray ascontiguousarray asfortranarray
"""
_MOVES = frozenset(_MOVING.split())
_ABOUT_SHAPE = frozenset(
    ["shape", "ndim", "size", "iscomplexobj", "isrealobj", "diag_indices_from"]
)
_KINDS = {"b": BOOLEAN, "i": INTEGER, "u": INTEGER, "f": REAL, "c": COMPLEX}

_OBSTACLES: dict[Purpose, tuple[str, str]] = {
    "branch": (
        "a branch on the data",
        "Choose with np.where(condition, a, b), "
        "or stop early with `yield Estimate(..., done=condition)`",
    ),
    "index": (
        "a count or an index into a list that depends on the data",
        "Index an array that is made inside the method, and keep all shapes and loops fixed",
    ),
    "number": ("turning data into Python's own numbers", MAKE_IT_HERE),
    "array": ("data that leave NumPy", "Write this step with NumPy's own functions"),
    "text": ("printing the data", "Remove it once the detector works"),
}
_USE_RNG = "Name the parameter `rng` in detect, and draw from that"
_USE_LISTED = "docs/recording.md lists the functions that can be recorded"
_IN_PLACE_OF = {
    **dict.fromkeys(("eig", "eigvals"), "For a Hermitian matrix, use eigh or eigvalsh"),
    **dict.fromkeys(("nonzero", "flatnonzero", "argwhere"), USE_WHERE),
    **dict.fromkeys(("partition", "argpartition"), "Use sort or argsort"),
    "lu_factor": "Use np.linalg.solve: a matrix is factorised only once anyway",
}


class Masked:
    """array[mask], whose length would depend on the data. It holds the whole array instead."""

    def __init__(self, ids: Numbers, mask: Numbers) -> None:
        self.ids, self.mask = ids, mask

    def __getattr__(self, name: str) -> Any:
        give_up("a selection whose size depends on the data", USE_WHERE)

    def __len__(self) -> int:
        return self.size


def _is_list_of_data(value: Any) -> bool:
    return type(value) in (list, tuple) and bool(stand_ins_in(value))


class Recorder:
    def __init__(self, tape: Tape, dtype: np.dtype[Any]) -> None:
        """`dtype` is the complex type of the replay."""
        self.tape = tape
        self._dtypes = {
            BOOLEAN: np.dtype(bool),
            INTEGER: INTEGER,
            REAL: np.finfo(dtype).dtype,
            COMPLEX: dtype,
        }

    def stand_in(self, ids: Any) -> StandIn:
        """As in NumPy, a result without axes is a scalar."""
        return StandIn(ids if ids.ndim else ids[()], self)

    def wrap(self, value: Any) -> Any:
        def one(item: Any) -> Any:
            is_array = type(item) is np.ndarray and item.ndim and item.dtype.kind in _KINDS
            return StandIn(self.ids(item), self) if is_array else item

        return mapped(one, value)

    def ids(self, value: Any) -> Numbers:
        """Of a stand-in, of plain numbers, or of lists of both."""
        if isinstance(value, StandIn):
            value._content.dtype  # noqa: B018 This ends the recording if it is `Masked`.
            return np.asarray(value._content)
        if isinstance(value, list | tuple) and stand_ins_in(value):
            return np.array([self.ids(item) for item in value])
        numbers = np.asarray(value)
        if (kind := _KINDS[numbers.dtype.kind]) == COMPLEX:
            return joined(self.tape.constants(numbers.astype(COMPLEX)[..., None].view(REAL)))
        return self.tape.constants(numbers.astype(REAL)).astype(kind)

    def is_constant(self, array: StandIn) -> bool:
        ids = array._content
        if isinstance(ids, Masked) or (ids.size and self.tape.stages[abs(int(ids.item(-1).real))]):
            return False
        return self.tape.stage_of(np.asarray(ids)) == CONSTANT

    def reveal(self, array: StandIn, purpose: Purpose) -> Any:
        if not self.is_constant(array):
            give_up(*_OBSTACLES[purpose])
        ids = np.asarray(array._content)
        whole = parts(ids) if ids.dtype == COMPLEX else ids.astype(INTEGER)
        values = np.asarray(np.sign(whole) * self.tape.values[np.abs(whole)])
        values = (
            joined(values)
            if ids.dtype == COMPLEX
            else values.astype(bool if ids.dtype == BOOLEAN else ids.dtype)
        )
        values.setflags(write=False)  # A change to these would be lost.
        return values[()]

    def _revealed(self, value: Any) -> Any:
        return mapped(
            lambda item: self.reveal(item, "index") if isinstance(item, StandIn) else item, value
        )

    def call(self, name: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
        if (out := keywords.pop("out", None)) is not None:
            out, where = out[0] if isinstance(out, tuple) else out, True
            if name in ENTRYWISE:
                where = keywords.pop("where", True)
            result = self.call(name, function, *args, **keywords)
            return self._into(out, result if where is True else np.where(where, result, out))
        if special := getattr(self, f"_on_{name}", None):
            return special(*args, **keywords)
        given = stand_ins_in((args, keywords))
        if any(isinstance(array._content, Masked) for array in given):
            return self._call_masked(name, function, args, keywords)
        if name in _MOVES:
            return self._move(function, *args, **keywords)
        if name in _ABOUT_SHAPE:
            return function(self.ids(args[0]), *args[1:], **keywords)
        if name.startswith("varying."):
            give_up(f"a value that differs from call to call, from {name[8:]}", _USE_RNG)
        if all(map(self.is_constant, given)):
            return self.wrap(function(*self._revealed(args), **self._revealed(keywords)))
        if name == "cholesky" and function is not np.linalg.cholesky:
            name = "scipy.cholesky"  # Its default is the other triangle.
        if name not in FUNCTIONS or (name == "sort" and function is not np.sort):
            give_up(f"the function {name}", _IN_PLACE_OF.get(name, _USE_LISTED))
        if name not in ("multi_dot", "cho_solve", "select"):  # These take lists of arrays.
            args = tuple(self.as_array(a) if _is_list_of_data(a) else a for a in args)
        return FUNCTIONS[name](*args, **keywords)

    def as_array(self, value: Any) -> StandIn:
        return self.stand_in(self.ids(value))

    def _move(self, function: Callable[..., Any], first: Any, *args: Any, **keywords: Any) -> Any:
        dtype = keywords.pop("dtype", None)
        if function in (np.array, np.asarray) and args:
            dtype, args = args[0], args[1:]
        is_nested = isinstance(first, list | tuple)
        ids = mapped(self.ids, first) if is_nested else self.ids(first)
        moved = mapped(
            self.stand_in, function(ids, *self._revealed(args), **self._revealed(keywords))
        )
        return moved if dtype is None else self._on_astype(moved, dtype, copy=False)

    def _into(self, out: StandIn, result: Any) -> StandIn:
        if isinstance(out._content, Masked):
            out._content.ids = result._content.ids
        else:
            self._on_setitem(out, ..., result)
        return out

    def _call_masked(self, name: str, function: Any, args: Any, keywords: Any) -> StandIn:
        """An operation on each entry is done on all of them."""
        mask = next(a._content.mask for a in stand_ins_in(args) if isinstance(a._content, Masked))
        if name not in ENTRYWISE:
            give_up(f"{name} of a selection whose size depends on the data", USE_WHERE)
        result = self.call(name, function, *(self._whole(a, mask) for a in args), **keywords)
        return StandIn(Masked(self.ids(result), mask), self)

    def _whole(self, value: Any, mask: Numbers) -> Any:
        """An array that was selected by this mask, or a scalar."""
        content = getattr(value, "_content", None)
        if isinstance(content, Masked) and np.array_equal(content.mask, mask):
            return self.stand_in(content.ids)
        if np.ndim(value if content is None else content):
            give_up("a selection whose size depends on the data", USE_WHERE)
        return value

    def _index(self, index: Any) -> tuple[tuple[Any, ...], bool]:
        """With its constants revealed, and whether any of it depends on the data."""
        items = list(index) if type(index) is tuple else [index]
        for place, item in enumerate(items):
            if found := stand_ins_in(item):
                is_fixed = all(map(self.is_constant, found))
                items[place] = (
                    self._revealed(item) if is_fixed else indexing.Varying(self.ids(item))
                )
        return tuple(items), any(isinstance(item, indexing.Varying) for item in items)

    def _mask(self, array: Numbers, index: tuple[Any, ...]) -> Numbers | None:
        """If the index has a mask that depends on the data, that mask with the array's axes."""
        for axis, item in enumerate(index):
            if isinstance(item, indexing.Varying) and item.ids.dtype == BOOLEAN:
                others, end = index[:axis] + index[axis + 1 :], axis + item.ids.ndim
                if not all(isinstance(other, slice) and other == slice(None) for other in others):
                    give_up("a mask that depends on the data, beside another index", USE_WHERE)
                return np.expand_dims(item.ids, (*range(axis), *range(end, array.ndim)))
        return None

    def _on_getitem(self, array: StandIn, index: Any) -> Any:
        ids, (index, varies) = self.ids(array), self._index(index)
        if not varies:
            found = self.stand_in(ids[index])
            return (
                self.reveal(found, "index") if not found.ndim and self.is_constant(found) else found
            )
        if (mask := self._mask(ids, index)) is not None:
            return StandIn(Masked(ids.copy(), mask.copy()), self)
        return self.stand_in(indexing.get(self.tape, ids, index))

    def _on_setitem(self, array: StandIn, index: Any, value: Any) -> None:
        ids, (index, varies) = self.ids(array), self._index(index)
        if varies and (mask := self._mask(ids, index)) is not None:
            values = self._converted(self.ids(self._whole(value, mask)), ids.dtype)
            ids[...] = arithmetic.select(self.tape, mask, values, ids)
        elif varies:
            indexing.put(self.tape, ids, index, self._converted(self.ids(value), ids.dtype))
        else:
            ids[index] = self._converted(self.ids(value), ids.dtype)

    def _converted(self, ids: Numbers, kind: np.dtype[Any]) -> Numbers:
        """As NumPy converts numbers to another kind."""
        if np.can_cast(ids.dtype, kind):
            return ids.astype(kind, copy=False)
        if kind == BOOLEAN:
            return self.ids(self.stand_in(ids) != 0)
        return (
            ids.real if kind == REAL else self.ids(np.trunc(self.stand_in(ids.real))).astype(kind)
        )

    def _on_astype(self, array: StandIn, dtype: Any, copy: bool = True) -> StandIn:
        if (dtype := np.dtype(dtype)) == np.float16:
            give_up(
                "half precision", "Round to a step of your own, as in np.round(x / step) * step"
            )
        ids = self._converted(self.ids(array), _KINDS[dtype.kind])
        return self.stand_in(ids.copy() if copy else ids)

    def _on_view(self, array: StandIn, dtype: Any) -> StandIn:
        """Between complex numbers and pairs of real ones."""
        return self.stand_in(self.ids(array).view({"f": REAL, "c": COMPLEX}[np.dtype(dtype).kind]))

    def _on_dtype(self, array: StandIn) -> np.dtype[Any]:
        content = array._content
        return self._dtypes[(content.ids if isinstance(content, Masked) else content).dtype]

    def _on_full_like(
        self, like: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None
    ) -> StandIn:
        like = self.ids(like)
        kind = like.dtype if dtype is None else _KINDS[np.dtype(dtype).kind]
        filling = self._converted(self.ids(fill_value), kind)
        return StandIn(np.full(like.shape if shape is None else shape, filling), self)

    def _on_zeros_like(self, like: Any, *args: Any, **keywords: Any) -> StandIn:
        return self._on_full_like(like, 0, *args, **keywords)

    def _on_ones_like(self, like: Any, *args: Any, **keywords: Any) -> StandIn:
        return self._on_full_like(like, 1, *args, **keywords)

    _on_empty_like = _on_zeros_like

    def _on_full(self, shape: Any, fill_value: Any, dtype: Any = None) -> StandIn:
        return self._on_full_like(fill_value, fill_value, dtype, shape=shape)

    def _on_isscalar(self, array: StandIn) -> bool:
        return np.isscalar(array._content)

    def _on_flat(self, array: StandIn) -> StandIn:
        if not (ids := self.ids(array)).flags.c_contiguous:
            give_up("flat of a transposed or sliced array", "Use ravel, or np.diag_indices")
        return self.stand_in(ids.reshape(-1))

    def _on_block_diag(self, *blocks: Any) -> StandIn:
        from scipy.linalg import block_diag

        return self.stand_in(block_diag(*map(self.ids, blocks)))

    def _on_pad(self, array: StandIn, pad_width: Any) -> StandIn:
        return self.stand_in(np.pad(self.ids(array), pad_width))

    def _on_fill(self, array: StandIn, value: Any) -> None:
        array[...] = value

    def _on_fill_diagonal(self, array: StandIn, val: Any) -> None:
        array[(np.arange(min(array.shape)),) * 2] = val

    def _on_set_real(self, array: StandIn, value: Any) -> None:
        array.real[...] = value

    def _on_set_imag(self, array: StandIn, value: Any) -> None:
        array.imag[...] = value
