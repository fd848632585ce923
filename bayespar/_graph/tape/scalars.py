"""PyTensor's scalar Ops, in terms of the machine's instructions."""

import ctypes
from collections.abc import Callable
from functools import cache, partial, reduce

import numpy as np

from bayespar._graph.tape.instructions import Code, Instructions, Traced

_ZERO, _ONE, _MINUS, _HALF, _INFINITY = map(np.array, (0.0, 1.0, -1.0, 0.5, np.inf))
_DIRECT = ("Sqrt", "Exp", "Log", "Log1p", "Expm1", "Tanh", "Cos", "Sin", "ArcCos", "ArcTan")
_SPECIAL = ("GammaLn", "Psi", "Gamma", "Erf", "Erfc", "Erfcx", "I0", "I1")
Rule = Callable[..., np.ndarray]


@cache
def _special(name: str) -> int:
    """The address of one of SciPy's functions of a double."""
    from scipy.special import cython_special

    signature = b"double (double, int __pyx_skip_dispatch)"
    valid = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key in (name, f"__pyx_fuse_1{name}", f"__pyx_fuse_0{name}"):
        capsule = cython_special.__pyx_capi__.get(key)
        if capsule is not None and valid(("PyCapsule_IsValid", ctypes.pythonapi))(
            capsule, signature
        ):
            return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise NotImplementedError(name)


def _is(value: np.ndarray, number: float) -> bool:
    if isinstance(value, Traced):
        return False
    return bool(value.item() == number if value.size == 1 else (value == number).all())


def scalar_rules(tape: Instructions) -> dict[str, Rule]:
    """By class name. A result may still have to be broadcast to the shape of the operands."""
    less, equal = (partial(tape.elementwise, code) for code in (Code.LESS, Code.EQUAL))
    direct = {name: partial(tape.elementwise, Code[name.upper()]) for name in _DIRECT}
    exp, log1p = direct["Exp"], direct["Log1p"]

    def times(a: np.ndarray, b: np.ndarray, plus: np.ndarray = _ZERO) -> np.ndarray:
        # A known zero wins over anything, so a branch that is never taken cannot leak a NaN.
        if _is(a, 0) or _is(b, 0):
            return plus
        if not isinstance(a, Traced) and not isinstance(b, Traced):
            a, b = np.asarray(a * b), _ONE
        if _is(plus, 0) and (_is(a, 1) or _is(b, 1)):
            return b if _is(a, 1) else a
        return tape.elementwise(Code.MULTIPLY_ADD, a, b, plus)

    def switch(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if _is(condition, 0) or _is(condition, 1):
            return b if _is(condition, 0) else a
        return tape.elementwise(Code.SWITCH, condition, a, b)

    def add(*terms: np.ndarray) -> np.ndarray:
        return reduce(lambda a, b: times(b, _ONE, a), terms, _ZERO)

    def negative(a: np.ndarray) -> np.ndarray:
        return times(a, _MINUS)

    def divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a if _is(a, 0) or _is(b, 1) else tape.elementwise(Code.DIVIDE, a, b)

    def greatest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return switch(less(a, b), b, a)

    def least(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return switch(less(a, b), a, b)

    def power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a if _is(b, 1) else times(a, a) if _is(b, 2) else tape.elementwise(Code.POWER, a, b)

    def special(name: str, a: np.ndarray) -> np.ndarray:
        return tape.elementwise(Code.SPECIAL, a, function=_special(name.lower()))

    return {
        **direct,
        **{name: partial(special, name) for name in _SPECIAL},
        "Identity": lambda a: a,
        "Cast": lambda a: a,
        "Second": lambda a, b: b,
        "Add": add,
        "Mul": lambda *factors: reduce(times, factors, _ONE),
        "Sub": lambda a, b: times(b, _MINUS, a),
        "Neg": negative,
        "TrueDiv": divide,
        "Reciprocal": lambda a: divide(_ONE, a),
        "Pow": power,
        "Sqr": lambda a: times(a, a),
        "Abs": lambda a: greatest(a, negative(a)),
        "Sign": lambda a: times(less(a, _ZERO), _MINUS, less(_ZERO, a)),
        "Maximum": greatest,
        "Minimum": least,
        "Clip": lambda a, lower, upper: least(greatest(a, lower), upper),
        "Cosh": lambda a: times(_HALF, add(exp(a), exp(negative(a)))),
        "Sinh": lambda a: times(_HALF, times(exp(negative(a)), _MINUS, exp(a))),
        "Sigmoid": lambda a: divide(_ONE, add(_ONE, exp(negative(a)))),
        "Softplus": lambda a: add(greatest(a, _ZERO), log1p(exp(least(a, negative(a))))),
        "Log1mexp": lambda a: direct["Log"](negative(direct["Expm1"](a))),
        "Switch": switch,
        "LT": less,
        "GT": lambda a, b: less(b, a),
        "LE": lambda a, b: add(less(a, b), equal(a, b)),
        "GE": lambda a, b: add(less(b, a), equal(a, b)),
        "EQ": equal,
        "NEQ": lambda a, b: times(equal(a, b), _MINUS, _ONE),
        "AND": lambda *terms: reduce(times, terms, _ONE),
        "OR": lambda *terms: reduce(lambda a, b: switch(a, _ONE, b), terms),
        "Invert": lambda a: times(a, _MINUS, _ONE),
        "IsNan": lambda a: times(equal(a, a), _MINUS, _ONE),
        "IsInf": lambda a: equal(greatest(a, negative(a)), _INFINITY),
    }
