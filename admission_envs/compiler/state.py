"""A model's state: a dataclass in Python, a row of bytes in storage, local variables in compiled code.

A row starts with a header that holds the scalars, and the place and shape of each array; the arrays follow.
The header's layout depends on the dataclass alone, so one compiled kernel serves systems of every size.
"""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numba.np.arrayobj import populate_array

from admission_envs.core.arrays import Array

MAX_BYTES = 2**30
WORD = 8
_SCALAR = -1  # Marks a word of the header that holds a value, and no place or length.


class Layout:
    """Stores states shaped like `template`, a dataclass of ints, floats and numpy arrays."""

    def __init__(self, template: Any) -> None:
        self._class, values = type(template), _values(template)
        self.names = tuple(values)
        header: list[int] = []
        offsets: list[int] = []
        size = WORD * sum(1 + value.ndim for value in values.values())
        for value in values.values():
            if value.ndim:
                offsets.append(size)
                header += [size, *value.shape]
                size += WORD * math.ceil(value.nbytes / WORD)
            else:
                offsets.append(WORD * len(header))
                header.append(_SCALAR)
        formats = [(value.dtype, value.shape) for value in values.values()]
        self.dtype = np.dtype({"names": self.names, "formats": formats, "offsets": offsets, "itemsize": size})
        self.numba_type = StateType(tuple((name, _numba_type(value)) for name, value in values.items()))
        self._header = np.array(header)
        self._blank = np.zeros((1, size), np.uint8)
        self._blank.view(np.int64)[0, : len(header)] = self._header.clip(0)
        for name, value in values.items():
            self.field(self._blank, name)[0] = value

    def fits(self, rows: Array) -> bool:
        """Whether the rows have this layout's size, and its place and shape for every array."""
        if rows.dtype != np.uint8 or rows.shape[1:] != (self.dtype.itemsize,):
            return False
        headers = rows.view(np.int64)[:, : len(self._header)]
        of_arrays = self._header != _SCALAR
        return bool((headers[:, of_arrays] == self._header[of_arrays]).all())

    def blank(self, lanes: int) -> Array:
        """Rows that each hold the template."""
        if lanes * self.dtype.itemsize > MAX_BYTES:
            most = MAX_BYTES // self.dtype.itemsize
            raise ValueError(f"{lanes:,} copies of this system need over 1 GiB; use at most {most:,}")
        return self._blank.repeat(lanes, axis=0)

    def field(self, rows: Array, name: str) -> Array:
        """A writable view of one field of every row."""
        return rows.view(self.dtype)[name][:, 0]

    def unpack(self, row: Array) -> Any:
        """A copy of one row, as the dataclass."""
        record = row.copy().view(self.dtype)[0]
        return self._class(**{name: record[name] for name in self.names})

    def growth(self, before: Array, after: Array) -> Any:
        """The dataclass, with each field's growth from one set of rows to the other, summed over the lanes."""
        first, last = before.view(self.dtype)[:, 0], after.view(self.dtype)[:, 0]
        return self._class(**{name: _growth(first[name], last[name]) for name in self.names})

    def by_name(self, rows: Array) -> dict[str, Array]:
        """A copy of each field of every row. Unlike the bytes, it keeps its meaning when the dataclass changes."""
        return {name: self.field(rows, name).copy() for name in self.names}


def _growth(first: Array, last: Array) -> Array:
    if last.dtype.names is None:
        return (last - first).sum(axis=0)
    records = np.empty(last.shape[1:], last.dtype)
    for name in last.dtype.names:
        records[name] = _growth(first[name], last[name])
    return records


def _values(template: Any) -> dict[str, Array]:
    # The annotation decides a scalar's type, so that `clock: float = 0` is no integer.
    scalars = {int: np.int64, "int": np.int64, float: np.float64, "float": np.float64}
    return {each.name: np.asarray(getattr(template, each.name), scalars.get(each.type)) for each in fields(template)}


def _numba_type(value: Array) -> Any:
    element = from_dtype(value.dtype)
    return types.Array(element, value.ndim, "C") if value.ndim else element


class StateType(types.Type):
    """A pointer to a struct on the stack, whose fields LLVM keeps in registers once kernels are inlined."""

    def __init__(self, members: tuple[tuple[str, Any], ...]) -> None:
        self.members = dict(members)
        self.struct = types.Tuple(list(self.members.values()))
        super().__init__(f"State{members}")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "State", (*self.members, *self.members.values())


@register_model(StateType)
class _StateModel(models.PrimitiveModel):
    def __init__(self, manager: Any, state: StateType) -> None:
        super().__init__(manager, state, manager.lookup(state.struct).get_value_type().as_pointer())


@infer_getattr
class _StateAttribute(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        return state.members.get(name)


def _member(builder: Any, state: StateType, pointer: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, pointer, 0, list(state.members).index(name))


@lower_getattr_generic(StateType)
def _get(context: Any, builder: Any, state: StateType, pointer: Any, name: str) -> Any:
    return builder.load(_member(builder, state, pointer, name))


@lower_setattr_generic(StateType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (state, given), (pointer, value) = signature.args, arguments
    builder.store(context.cast(builder, value, given, state.members[name]), _member(builder, state, pointer, name))


def _header(context: Any, builder: Any, state: StateType, row_type: Any, row: Any) -> Any:
    """The row's address, and for each member its name, its type and the addresses of its header words."""
    base = context.make_array(row_type)(context, builder, row).data
    entries, word = [], 0
    for name, member in state.members.items():
        is_array = isinstance(member, types.Array)
        pointer = context.get_value_type(types.int64 if is_array else member).as_pointer()
        words = range(word, word + 1 + (member.ndim if is_array else 0))
        entries.append((name, member, [cgutils.pointer_add(builder, base, WORD * at, pointer) for at in words]))
        word = words.stop
    return base, entries


@intrinsic
def load(typing_context: Any, kind: Any, row: Any) -> Any:
    """In compiled code: the state in `row`. Its arrays are views of the row; its scalars are copies."""
    state = kind.instance_type

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once(builder, context.get_value_type(state.struct))
        base, entries = _header(context, builder, state, row, arguments[1])
        for name, member, words in entries:
            value, *shape = map(builder.load, words)
            if shape:
                value = _array(context, builder, member, builder.gep(base, [value]), shape)
            builder.store(value, _member(builder, state, pointer, name))
        return pointer

    return state(kind, row), generate


def _array(context: Any, builder: Any, array_type: Any, address: Any, shape: list[Any]) -> Any:
    element = context.get_data_type(array_type.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(array_type)(context, builder)
    data = builder.bitcast(address, element.as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def store(typing_context: Any, state: Any, row: Any) -> Any:
    """In compiled code: write a loaded state's scalars back to its row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for name, _, words in _header(context, builder, state, row, arguments[1])[1]:
            if len(words) == 1:
                builder.store(builder.load(_member(builder, state, arguments[0], name)), words[0])
        return context.get_dummy_value()

    return types.none(state, row), generate
