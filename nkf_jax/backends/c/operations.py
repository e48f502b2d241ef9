"""The operations of the generator's graph, their types, and what they mean.

Every lane has 32 bits. It holds a float, an integer's bits, or a truth value as 0.0 or 1.0.
`runtime/vectors.c` and `runtime/scalars.c` have a function `v_<name>` for each lane operation.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt


class Type(enum.Enum):
    FLOAT = enum.auto()
    INTEGER = enum.auto()
    ANY = enum.auto()
    """Bits that are only moved."""


class Op(enum.StrEnum):
    # Rows in memory.
    LITERAL = enum.auto()
    """The node's detail, in every lane."""
    TABLE = enum.auto()
    """A constant array."""
    SLOT = enum.auto()
    """An input or a piece of state, at a fixed offset."""
    LOAD = enum.auto()
    """Its operand from an offset on."""
    BLOCKS = enum.auto()
    """Its operand in blocks of the widest vector, each from an offset of its own."""
    SPLAT = enum.auto()
    """One value of its operand, in every lane."""
    CALL = enum.auto()
    """What a function of the runtime makes of rows in memory."""

    # Several rows at once, within a loop.
    MATVEC = enum.auto()
    """A small matrix, which is the first operand, times the others."""
    TANH_ROWS = enum.auto()
    PICK = enum.auto()
    """One row of either of those."""
    RUNNING_SUM = enum.auto()
    """One vector, to which a loop adds every vector of its operand."""

    # Lane by lane.
    COPY = enum.auto()
    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    NEG = enum.auto()
    ABS = enum.auto()
    MAX = enum.auto()
    MIN = enum.auto()
    LARGER = enum.auto()
    SMALLER = enum.auto()
    """These two are a faster maximum and minimum, for when only the second operand can be NaN."""
    FLOOR = enum.auto()
    SQRT = enum.auto()
    EXP = enum.auto()
    LOG = enum.auto()
    TANH = enum.auto()
    LT = enum.auto()
    LE = enum.auto()
    EQ = enum.auto()
    NE = enum.auto()
    IF_LT = enum.auto()
    IF_LE = enum.auto()
    IF_EQ = enum.auto()
    IF_NE = enum.auto()
    """Each compares two operands, and gives the third if the comparison holds, or the fourth."""

    # From the C library, a lane at a time.
    REM = enum.auto()
    POW = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    TAN = enum.auto()
    ATAN = enum.auto()
    ATAN2 = enum.auto()
    ERF = enum.auto()
    ERFC = enum.auto()

    # On 32-bit integers, which wrap around.
    TO_INT = enum.auto()
    TO_FLOAT = enum.auto()
    INT_OF_HALVES = enum.auto()
    """An integer constant, from its upper and its lower 16 bits as floats."""
    INT_ADD = enum.auto()
    INT_SUB = enum.auto()
    INT_MUL = enum.auto()
    INT_DIV = enum.auto()
    INT_REM = enum.auto()
    INT_MAX = enum.auto()
    INT_MIN = enum.auto()
    INT_AND = enum.auto()
    INT_OR = enum.auto()
    INT_XOR = enum.auto()
    INT_LT = enum.auto()
    INT_LE = enum.auto()
    INT_EQ = enum.auto()
    INT_NE = enum.auto()


class Signature(NamedTuple):
    operands: tuple[Type, ...]
    result: Type
    meaning: Callable[..., npt.ArrayLike] | None = None
    """For operands that are known already. Without one, JAX is asked."""


VIEWS = frozenset({Op.LOAD, Op.BLOCKS, Op.SPLAT})
IN_MEMORY = VIEWS | {Op.LITERAL, Op.TABLE, Op.SLOT, Op.CALL}
ON_TILES = frozenset({Op.MATVEC, Op.TANH_ROWS})
SLOW = ON_TILES | {Op.DIV, Op.SQRT, Op.EXP, Op.LOG, Op.TANH}
CHOICES = {Op.LT: Op.IF_LT, Op.LE: Op.IF_LE, Op.EQ: Op.IF_EQ, Op.NE: Op.IF_NE}
"""For each comparison, the choice that makes it."""


def _family(
    operands: tuple[Type, ...], result: Type, meanings: dict[Op, Any]
) -> dict[Op, Signature]:
    return {op: Signature(operands, result, meaning) for op, meaning in meanings.items()}


_F, _I, _ANY = Type.FLOAT, Type.INTEGER, Type.ANY
SIGNATURES: dict[Op, Signature] = {
    Op.COPY: Signature((_ANY,), _ANY),
    Op.TO_INT: Signature((_F,), _I),
    Op.TO_FLOAT: Signature((_I,), _F),
    Op.INT_OF_HALVES: Signature((_F, _F), _I),
    **_family((_F,), _F, {
        Op.NEG: np.negative, Op.ABS: np.abs, Op.FLOOR: np.floor, Op.SQRT: np.sqrt, Op.EXP: np.exp,
        Op.LOG: np.log, Op.TANH: np.tanh, Op.SIN: np.sin, Op.COS: np.cos, Op.TAN: np.tan,
        Op.ATAN: np.arctan, Op.ERF: None, Op.ERFC: None,
    }),
    **_family((_F, _F), _F, {
        Op.ADD: np.add, Op.SUB: np.subtract, Op.MUL: np.multiply, Op.DIV: np.divide,
        Op.MAX: np.maximum, Op.MIN: np.minimum, Op.LARGER: np.maximum, Op.SMALLER: np.minimum,
        Op.LT: np.less, Op.LE: np.less_equal, Op.EQ: np.equal, Op.NE: np.not_equal,
        Op.REM: np.fmod, Op.POW: np.power, Op.ATAN2: np.arctan2,
    }),
    **_family((_F, _F, _ANY, _ANY), _ANY, dict.fromkeys(CHOICES.values())),
    **_family((_I, _I), _I, {
        Op.INT_ADD: np.add, Op.INT_SUB: np.subtract, Op.INT_MUL: np.multiply, Op.INT_DIV: None,
        Op.INT_REM: None, Op.INT_MAX: np.maximum, Op.INT_MIN: np.minimum,
        Op.INT_AND: np.bitwise_and, Op.INT_OR: np.bitwise_or, Op.INT_XOR: np.bitwise_xor,
    }),
    **_family((_I, _I), _F, {
        Op.INT_LT: np.less, Op.INT_LE: np.less_equal, Op.INT_EQ: np.equal, Op.INT_NE: np.not_equal,
    }),
}  # fmt: skip
"""Of the operations that go lane by lane."""

_SAME_NAME = (
    "add", "sub", "mul", "div", "rem", "pow", "neg", "abs", "max", "min", "floor", "sqrt", "exp",
    "log", "tanh", "sin", "cos", "tan", "atan", "atan2", "erf", "erfc", "lt", "le", "eq", "ne",
)  # fmt: skip
_TRUTH = {
    "and": Op.SMALLER, "or": Op.LARGER, "xor": Op.NE, "min": Op.SMALLER, "max": Op.LARGER,
    "lt": Op.LT, "le": Op.LE, "eq": Op.EQ, "ne": Op.NE,
}  # fmt: skip
PRIMITIVES: dict[str, dict[str, Op]] = {
    "f": {name: Op(name) for name in _SAME_NAME},
    "i": {op.removeprefix("int_"): op for op in Op if op.startswith("int_")},
    "b": _TRUTH,
}
"""For the kind of its operands' dtype, the operation that each of JAX's primitives is."""
