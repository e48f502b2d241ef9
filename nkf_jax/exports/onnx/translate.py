"""Translates a jaxpr with static shapes into ONNX, one primitive at a time.

Whatever depends on constants alone is computed here, so complex weights reach the graph as real.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, SupportsIndex

import numpy as np
import onnx
from jax.extend.core import ClosedJaxpr, JaxprEqn
from onnx import helper, numpy_helper

from nkf_jax.backends.simplify.rewrites import REWRITES, rewritten
from nkf_jax.backends.simplify.selections import INDEX_OPERANDS, data_operands, selection
from nkf_jax.backends.simplify.views import VIEWS
from nkf_jax.backends.tracing import as_in_jax, walk
from nkf_jax.errors import UnsupportedError

OPSET, IR_VERSION = 17, 8

Tensor = Any
"""The name of a tensor in the graph, or a constant array."""

_DIRECT = {
    "abs": "Abs", "add": "Add", "and": "And", "div": "Div", "eq": "Equal", "exp": "Exp",
    "ge": "GreaterOrEqual", "gt": "Greater", "le": "LessOrEqual", "log": "Log",
    "logistic": "Sigmoid", "lt": "Less", "max": "Max", "min": "Min", "mul": "Mul", "neg": "Neg",
    "not": "Not", "or": "Or", "pow": "Pow", "sqrt": "Sqrt", "stop_gradient": "Identity",
    "sub": "Sub", "tanh": "Tanh", "floor": "Floor", "sin": "Sin", "cos": "Cos", "tan": "Tan",
    "atan": "Atan", "erf": "Erf", "xor": "Xor", "copy": "Identity",
}  # fmt: skip


def _integers(values: Sequence[SupportsIndex]) -> np.ndarray:
    return np.array(values, np.int64)


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[tuple[object, ...], onnx.TensorProto] = {}

    def name(self, value: Tensor) -> str:
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return self.constants[key].name

    def node(self, kind: str, *inputs: Tensor, output: str = "", **attributes: Any) -> str:
        output = output or f"t{len(self.nodes)}"
        # Some runtimes name fused nodes after these, and refuse a name that comes twice.
        names = [*map(self.name, inputs)]
        self.nodes.append(helper.make_node(kind, names, [output], name=output, **attributes))
        return output

    def reshape(self, x: Tensor, shape: Sequence[SupportsIndex]) -> str:
        return self.node("Reshape", x, _integers(shape))

    def equation(self, equation: JaxprEqn, given: list[Tensor]) -> Sequence[Tensor]:
        kind, params = equation.primitive.name, equation.params
        avals: list[Any] = [var.aval for var in (*equation.invars, equation.outvars[0])]
        args = [
            x if isinstance(x, str) else np.asarray(x, a.dtype)
            for x, a in zip(given, avals, strict=False)
        ]
        if self.are_known(args):
            return as_in_jax(equation, args)
        if kind in _DIRECT:
            return [self.node(_DIRECT[kind], *args)]
        if (results := self.composite(kind, params, args, [x.shape for x in avals])) is not None:
            return results if equation.primitive.multiple_results else [results]
        if kind in VIEWS or (kind in INDEX_OPERANDS and self.are_known(args[INDEX_OPERANDS[kind]])):
            return [self.selected(equation, args)]
        if kind in REWRITES:
            return walk(rewritten(equation), args, self.equation, final=True)
        raise UnsupportedError(kind, "ONNX")

    @staticmethod
    def are_known(args: Sequence[Tensor]) -> bool:
        return not any(isinstance(arg, str) for arg in args)

    def selected(self, equation: JaxprEqn, args: list[Tensor]) -> str:
        """Any rearrangement, as a choice among the operands' elements."""
        terms, fill = selection(equation, args)
        sources = [self.reshape(x, [-1]) for x in (*data_operands(equation, args), fill)]
        elements = self.node("Concat", *sources, axis=0)
        chosen = (self.node("Gather", elements, term.astype(np.int64)) for term in terms)
        return functools.reduce(functools.partial(self.node, "Add"), chosen)

    def composite(
        self, kind: str, params: dict[str, Any], args: list[Tensor], shapes: list[tuple[int, ...]]
    ) -> Any:
        """`shapes` are those of the arguments, and last of the result."""
        x, shape = args[0], shapes[-1]
        match kind:
            case "square" | "integer_pow" if params.get("y", 2) == 2:
                return self.node("Mul", x, x)
            case "integer_pow":
                return self.node("Pow", x, np.float32(params["y"]))
            case "rsqrt":
                return self.node("Reciprocal", self.node("Sqrt", x))
            case "is_finite":
                return self.node("Less", self.node("Abs", x), np.float32(np.inf))
            case "select_n" if len(args) == 3:
                return self.node("Where", x, args[2], args[1])
            case "convert_element_type":
                return self.node("Cast", x, to=helper.np_dtype_to_tensor_dtype(params["new_dtype"]))
            case "reshape" | "squeeze":
                return self.reshape(x, shape)
            case "transpose":
                return self.node("Transpose", x, perm=params["permutation"])
            case "broadcast_in_dim":
                sizes = dict(zip(params["broadcast_dimensions"], shapes[0], strict=True))
                x = self.reshape(x, [sizes.get(axis, 1) for axis in range(len(shape))])
                return self.node("Expand", x, _integers(shape))
            case "slice":
                bounds = params["start_indices"], params["limit_indices"], range(len(shape))
                return self.node(
                    "Slice", x, *map(_integers, (*bounds, params["strides"] or [1] * len(shape)))
                )
            case "concatenate":
                return self.node("Concat", *args, axis=params["dimension"])
            case "stack":
                rows = (self.node("Unsqueeze", arg, _integers([params["axis"]])) for arg in args)
                return self.node("Concat", *rows, axis=params["axis"])
            case "unstack":
                axis = params["axis"]
                return [
                    self.node("Gather", x, np.int64(i), axis=axis) for i in range(shapes[0][axis])
                ]
            case "split":
                edges, axes = np.cumsum([0, *params["sizes"]]), _integers([params["axis"]])
                spans = zip(edges[:-1, None], edges[1:, None], strict=True)
                return [self.node("Slice", x, a, b, axes) for a, b in spans]
            case "reduce_sum" | "psum":
                axes = _integers(params["axes"])
                return self.node("ReduceSum", x, axes, keepdims=0, noop_with_empty_axes=1)
            case "dot_general":
                return self.product(args, shapes, params["dimension_numbers"])
            case "reduce_max" | "reduce_min" | "reduce_prod" if params["axes"]:
                name = "Reduce" + kind.removeprefix("reduce_").title()
                return self.node(name, x, axes=params["axes"], keepdims=0)
            case "ne":
                return self.node("Not", self.node("Equal", *args))
            case "erfc":
                return self.node("Sub", np.float32(1), self.node("Erf", x))
        return None

    def product(self, args: list[Tensor], shapes: list[tuple[int, ...]], dimensions: Any) -> str:
        """Any `dot_general`, as a batched matrix product."""
        factors = []
        for side, (summed, batch) in enumerate(zip(*dimensions, strict=True)):
            shape = shapes[side]
            free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
            groups = (batch, summed, free) if side else (batch, free, summed)
            order, x = [axis for group in groups for axis in group], args[side]
            if order != sorted(order):
                x = self.node("Transpose", x, perm=order)
            factors.append(self.reshape(x, [math.prod(shape[a] for a in g) for g in groups]))
        return self.reshape(self.node("MatMul", *factors), shapes[-1])


def translate(traced: ClosedJaxpr, inputs: list[str], outputs: list[str]) -> onnx.ModelProto:
    def describe(names: list[str], values: Sequence[Any]) -> list[onnx.ValueInfoProto]:
        return [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(v.dtype), v.shape)
            for name, v in zip(names, values, strict=True)
        ]

    graph = _Graph()
    for name, value in zip(outputs, walk(traced, inputs, graph.equation, final=True), strict=True):
        graph.node("Identity", value, output=name)
    body = helper.make_graph(
        graph.nodes,
        "step",
        describe(inputs, traced.in_avals),
        describe(outputs, traced.out_avals),
        list(graph.constants.values()),
    )
    return helper.make_model(
        body,
        producer_name="nkf-jax",
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
