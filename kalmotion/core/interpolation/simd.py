"""Several float32 lanes as one value inside a kernel, and arithmetic on them.

LLVM does not vectorise the taps of a spline by itself, and that is where a BOLD run spends its
time. A *quad* has four lanes, and holds one point. A *block* has eight, and holds one number for
each of eight points; see :mod:`kalmotion.core.interpolation.blocks`. The operations compile to SSE,
AVX or NEON alike, and exist only in compiled code. A plain number may stand for either operand.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

WIDTH = 8  # lanes of a block
INDEX = ir.IntType(32)
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_ELEMENTS = {"float": ir.FloatType(), "index": INDEX, "flag": ir.IntType(1)}


class Lanes(types.Type):
    """Numba's type for `width` numbers of one kind."""

    def __init__(self, element: str, width: int) -> None:
        self.element = element
        self.width = width
        super().__init__(f"{element}x{width}")

    @property
    def vector(self) -> Any:
        """LLVM's type for the same."""
        return ir.VectorType(_ELEMENTS[self.element], self.width)


class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)  # type: ignore[no-untyped-call]


extending.register_model(Lanes)(_Model)
QUAD = Lanes("float", 4)
BLOCK = Lanes("float", WIDTH)
OFFSETS = Lanes("index", WIDTH)
FLAGS = Lanes("flag", WIDTH)


def shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emit a choice of lanes from two vectors, counted through the first and then the second."""
    return builder.shuffle_vector(first, second, ir.VectorType(INDEX, len(order))(order))


def repeated(builder: Any, value: Any, width: int) -> Any:
    """Emit a vector that has `value` in every lane, unless that is a vector already."""
    if isinstance(value.type, ir.VectorType):
        return value
    one = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, INDEX(0))
    return shuffled(builder, one, one, [0] * width)


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of LLVM's own function `name`."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _lanewise(*functions: Any, result: Lanes | None = None) -> Callable[..., Any]:
    """Have kernels compile `functions` by the decorated emitter, where an argument has lanes.

    Numba's ``overload`` would do the same, but compiles a function for every combination of types.
    """

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        class Typing(templates.AbstractTemplate):
            def generic(self, args: Any, _: Any) -> Any:
                if not (vectors := [kind for kind in args if isinstance(kind, Lanes)]):
                    return None
                kinds = [kind if isinstance(kind, Lanes) else types.float32 for kind in args]
                return (result or (BLOCK if BLOCK in vectors else vectors[0]))(*kinds)

        def lower(_: Any, builder: Any, signature: Any, args: Any) -> Any:
            width = signature.return_type.width
            return emit(builder, *(repeated(builder, value, width) for value in args))

        others = [types.Any] * (emit.__code__.co_argcount - 2)
        for function in functions or [emit]:
            templates.infer_global(
                function, types.Function(type("Typing", (Typing,), {"key": function}))
            )
            extending.lower_builtin(function, Lanes, *others)(lower)
            if others:
                extending.lower_builtin(function, types.Float, Lanes, *others[1:])(lower)
        return emit

    return register


def _arithmetic(instruction: str, *functions: Any) -> None:
    _lanewise(*functions)(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )


def _comparison(symbol: str, function: Any) -> None:
    _lanewise(function, result=FLAGS)(lambda builder, a, b: builder.fcmp_ordered(symbol, a, b))


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
_comparison("<", operator.lt)
_comparison("<=", operator.le)
_comparison(">", operator.gt)
_comparison(">=", operator.ge)
_comparison("==", operator.eq)
_comparison("!=", operator.ne)
_lanewise(operator.and_, operator.iand)(lambda builder, a, b: builder.and_(a, b))


def _elementary(builder: Any, name: str, value: Any) -> Any:
    return call(builder, f"llvm.{name}.v{value.type.count}f32", value.type, value)


@_lanewise()
def floor(builder: Any, value: Any) -> Any:
    """``floor(value)``: each lane rounded down."""
    return _elementary(builder, "floor", value)


@_lanewise()
def absolute(builder: Any, value: Any) -> Any:
    """``absolute(value)``: each lane without its sign."""
    return _elementary(builder, "fabs", value)


@_lanewise()
def square_root(builder: Any, value: Any) -> Any:
    """``square_root(value)`` of each lane."""
    return _elementary(builder, "sqrt", value)


@_lanewise()
def known(builder: Any, value: Any) -> Any:
    """``known(value)``: each lane, with zero in place of NaN."""
    return builder.select(builder.fcmp_ordered("==", value, value), value, value.type(None))


@_lanewise()
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """``minimum(a, b)`` in each lane; `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_lanewise()
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """``maximum(a, b)`` in each lane; `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_lanewise()
def clamp(builder: Any, value: Any, low: Any, high: Any) -> Any:
    """``clamp(value, low, high)`` in each lane. NaN becomes `low`, and so a safe index."""
    return minimum(builder, maximum(builder, value, low), high)


@_lanewise(result=BLOCK)
def where(builder: Any, flags: Any, a: Any, b: Any) -> Any:
    """``where(flags, a, b)``: a block with `a` in the flagged lanes, and `b` in the others."""
    return builder.select(flags, a, b)


@_lanewise(result=FLAGS)
def is_number(builder: Any, value: Any) -> Any:
    """``is_number(block)``: flags for the lanes that are not NaN."""
    return builder.fcmp_ordered("==", value, value)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a vector that gives one number, by `combine` on halves of it in turn."""

    def build(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,) = args
        while half := value.type.count // 2:
            lanes = list(range(2 * half))
            parts = (shuffled(builder, value, value, part) for part in (lanes[:half], lanes[half:]))
            value = combine(builder, *parts)
        return builder.extract_element(value, INDEX(0))

    return intrinsic(lambda _, value: (types.float32(value), build))


total = _reduction(lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
lowest = _reduction(minimum)
highest = _reduction(maximum)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """``lane(value, index)``: one of the lanes."""
    signature = types.float32(value, types.intp)
    return signature, lambda _, builder, __, args: builder.extract_element(*args)


def is_plain(array: Any) -> bool:
    """Whether numba's type `array` is that of a C-ordered float32 array."""
    return bool(array.dtype == types.float32 and array.layout == "C")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), QUAD.vector.as_pointer())


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """``quad(a, b, c, d)``: four numbers as lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = QUAD.vector(ir.Undefined)
        for index, value in enumerate(args):
            packed = builder.insert_element(packed, value, INDEX(index))
        return packed

    return QUAD(*[types.float32] * 4), build


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset : offset + 4]`` of a C-ordered float32 array, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (QUAD(array, types.intp), build) if is_plain(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """``array.flat[offset : offset + 4] = value``, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, types.intp, QUAD), build) if is_plain(array) else None
