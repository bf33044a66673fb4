"""A traced function as machine code, which is compiled once and runs without Python's lock (GIL).

A kernel's argument is a tree: nested tuples of arrays, integers and floats. It is compiled for an
example of that tree, which fixes the tuples' lengths and each leaf's type. At a call, compiled code
checks the tree against the example and packs it into 64-bit words, from which the kernel reads it.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import threading
import typing
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from llvmlite import ir

from . import cache
from .tracing import (
    INT32,
    INTEGER,
    POINTER,
    VOID,
    Array,
    Value,
    as_type,
    builder,
    call_named,
    choose,
    when,
    writing,
)

_DOUBLE, _BYTE = ir.DoubleType(), ir.IntType(8)
_ELEMENTS = {"float32": ir.FloatType(), "float64": _DOUBLE, "int64": INTEGER}
_TASK = ir.FunctionType(INTEGER, [INTEGER] * 4)  # the words' address, and three numbers
# Python's buffer protocol: the words of a Py_buffer, and the flags that ask for one.
_BUFFER_WORDS, _DATA, _AXES, _FORMAT, _SHAPE = 10, 0, 4, 5, 6
_C_ORDER_AND_FORMAT, _WRITABLE = 0x3C, 1
_compiling = threading.Lock()
_loaded: dict[str, tuple[Callable[[tuple], Any], object]] = {}  # each function, and its engine


def _example_array(axes: int, dtype: type, is_writable: bool) -> np.ndarray:
    example: np.ndarray = np.zeros((0,) * axes, dtype)
    example.flags.writeable = is_writable
    return example


# The types of a `Kernel`'s arguments. A caller gives NumPy's arrays and Python's numbers, and the
# traced function gets an Array or a Value for each.
In = Annotated[Any, _example_array(1, np.float64, is_writable=False)]
Out = Annotated[Any, _example_array(1, np.float64, is_writable=True)]
Table = Annotated[Any, _example_array(2, np.float64, is_writable=False)]
Block = Annotated[Any, _example_array(3, np.float64, is_writable=True)]
ReadBlock = Annotated[Any, _example_array(3, np.float64, is_writable=False)]
Indices = Annotated[Any, _example_array(1, np.int64, is_writable=False)]
Integer = Annotated[Any, 0]
Real = Annotated[Any, np.float64(0.5)]  # `typing` would take 0.0 for 0, and this for an Integer
Triple = Annotated[Any, (0, 0, 0)]


def variant_of(tree: Any) -> str:
    """A description of an example's structure and types, on which the compiled code depends."""
    if isinstance(tree, tuple):
        return f"({','.join(map(variant_of, tree))})"
    if isinstance(tree, np.ndarray):
        return f"{'' if tree.flags.writeable else 'read-only '}{tree.dtype}[{tree.ndim}]"
    return str(tree.dtype) if isinstance(tree, np.floating) else "int"


def word_count(tree: Any) -> int:
    """The 64-bit words of a tree: an array takes its address and its shape, and a number one."""
    return sum(map(word_count, tree)) if isinstance(tree, tuple) else 1 + np.ndim(tree)


def traced_tree(example: Any, words: Iterator[Value]) -> Any:
    """Unpack the words into a tree of traced values that has the example's structure."""
    if isinstance(example, tuple):
        members = [traced_tree(leaf, words) for leaf in example]
        return tuple(members) if type(example) is tuple else type(example)(*members)
    if isinstance(example, np.ndarray):
        pointer = builder().inttoptr(next(words).raw, POINTER)
        element, shape = _ELEMENTS[example.dtype.name], [next(words) for _ in example.shape]
        return Array(pointer, element, shape, is_writable=example.flags.writeable)
    if isinstance(example, np.floating):
        bits = builder().trunc(next(words).raw, ir.IntType(8 * example.itemsize))
        return Value(builder().bitcast(bits, _ELEMENTS[example.dtype.name]))
    return next(words)


def _words_at(address: Value) -> Array:
    return Array(builder().inttoptr(address.raw, POINTER), INTEGER, [0])


class Entry(NamedTuple):
    """The argument of a traced function: the `given` tree, and the address of its packed words."""

    given: Any
    words: Value
    example: Any  # the tree that it is compiled for

    @classmethod
    def at(cls, address: Value, example: Any) -> Entry:
        words = map(_words_at(address).__getitem__, itertools.count())
        return cls(traced_tree(example, words), address, example)

    def define(self, task: Callable[[Entry, Value, Value, Value], None]) -> Value:
        """Compile `task(entry, a, b, c)` as a C function of the words' address and three integers,
        which any thread may call. Returns its address."""
        module = builder().module
        made = ir.Function(module, _TASK, module.get_unique_name(task.__name__))
        made.type, made.linkage = POINTER, "internal"
        made.attributes.add("nounwind")
        with writing(made):
            address, *numbers = map(Value, made.args)
            task(Entry.at(address, self.example), *numbers)
            builder().ret(INTEGER(0))
        return Value(builder().ptrtoint(made, INTEGER))


def _python(name: str, *arguments: Value | int) -> Value:
    """Call a function of Python's C API whose arguments and result are 64-bit words."""
    return Value(call_named(name, INTEGER, *map(as_type, arguments)))


def _require(condition: Value, message: str) -> None:
    """Unless the condition holds, return to Python with a TypeError."""
    module, text = builder().module, bytearray(message.encode() + b"\0")
    stored = ir.GlobalVariable(
        module, ir.ArrayType(_BYTE, len(text)), module.get_unique_name("why")
    )
    stored.initializer, stored.linkage = ir.Constant(stored.value_type, text), "private"
    name = "PyExc_TypeError"
    kind = module.globals.get(name) or ir.GlobalVariable(module, INTEGER, name)
    stored.type = kind.type = POINTER
    with when(~condition):
        call_named("PyErr_SetString", VOID, builder().load(kind, typ=INTEGER), stored)
        builder().ret(INTEGER(0))


def _array_words(given: Value, example: np.ndarray, message: str) -> list[Value]:
    view, is_writable = Array.on_stack(INTEGER, _BUFFER_WORDS), example.flags.writeable
    flags = INT32(_C_ORDER_AND_FORMAT | _WRITABLE * is_writable)
    code = call_named("PyObject_GetBuffer", INT32, given.raw, view.address(0), flags)
    _require(Value(code) == 0, message)
    # The format is NumPy's letter for the type, after an optional sign for little-endian.
    letters = Value(
        builder().load(_words_at(view[_FORMAT]).address(0), align=1, typ=ir.IntType(16))
    )
    pair = Value(builder().zext(letters.raw, INTEGER))
    letter = choose(pair % 256 == ord("<"), pair // 256, pair)
    is_right = (letter == ord(example.dtype.char)) & (view[_AXES] // 2**32 == example.ndim)
    data, shape = view[_DATA], _words_at(view[_SHAPE])
    with when(~is_right):
        call_named("PyBuffer_Release", VOID, view.address(0))
    _require(is_right, message)
    words = [data, *(shape[axis] for axis in range(example.ndim))]
    call_named("PyBuffer_Release", VOID, view.address(0))  # the caller's tree keeps the array
    return words


def _packed(given: Value, example: Any, name: str) -> Iterator[Value]:
    """Check a Python object against the example, and pack it into words."""
    if isinstance(example, tuple):
        count = len(example)
        _require(_python("PyTuple_Size", given) == count, f"{name} must be a tuple of {count}.")
        for number, field in enumerate(getattr(example, "_fields", range(count))):
            member = _python("PyTuple_GetItem", given, number)
            yield from _packed(member, example[number], f"{name}.{field}")
    elif isinstance(example, np.ndarray):
        kind = f"{'writable, ' * example.flags.writeable}C-ordered {example.ndim}D array"
        yield from _array_words(given, example, f"{name} must be a {kind} of {example.dtype}.")
    elif isinstance(example, np.floating):
        number = call_named("PyFloat_AsDouble", _DOUBLE, given.raw)
        _require(_python("PyErr_Occurred") == 0, f"{name} must be a number.")
        rounded = builder().fptrunc(number, _ELEMENTS[example.dtype.name])
        bits = builder().bitcast(rounded, ir.IntType(8 * example.itemsize))
        yield Value(builder().zext(bits, INTEGER))
    else:
        integer = _python("PyLong_AsLongLong", given)
        _require(_python("PyErr_Occurred") == 0, f"{name} must be an integer.")
        yield integer


def _as_python(result: Any) -> Value:
    if isinstance(result, tuple):
        made = _python("PyTuple_New", len(result))
        for number, member in enumerate(result):
            call_named("PyTuple_SetItem", INT32, made.raw, INTEGER(number), _as_python(member).raw)
        return made
    if result is None or result.is_integer:
        return _python("PyLong_FromLongLong", 0 if result is None else result)
    return Value(call_named("PyFloat_FromDouble", INTEGER, as_type(result, _DOUBLE)))


def _define(module: ir.Module, function: Callable[[Entry], Any], example: tuple) -> None:
    """Define the C function that Python calls. It takes a tree and returns a Python object."""
    made = ir.Function(module, ir.FunctionType(INTEGER, [INTEGER]), function.__name__)
    made.attributes.add("nounwind")
    with writing(made):
        words = Array.on_stack(INTEGER, word_count(example))
        for number, word in enumerate(_packed(Value(made.args[0]), example, function.__name__)):
            words[number] = word
        entry = Entry.at(Value(builder().ptrtoint(words.address(0), INTEGER)), example)
        thread_state = _python("PyEval_SaveThread")
        result = function(entry)
        call_named("PyEval_RestoreThread", VOID, thread_state.raw)
        builder().ret(_as_python(result).raw)


def target_machine(processor: cache.Processor) -> Any:
    from llvmlite import binding  # LLVM takes long to load, so importing the package does not

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(processor.triple).create_target_machine(
        cpu=processor.name, features=processor.features, opt=2, jit=True
    )


def optimized(source: str, machine: Any) -> Any:
    """Parse, verify and optimise LLVM IR for the target machine."""
    from llvmlite import binding

    parsed, tuning = binding.parse_assembly(source), binding.PipelineTuningOptions(1)
    try:
        parsed.verify()
    except RuntimeError as error:
        raise TypeError(
            "LLVM refuses the kernel. Most often, a value that was made inside `when` or `span` is "
            f"used after it, which only a `Variable` can be. LLVM says: {error}"
        ) from None
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(parsed, passes)
    return parsed


def object_code(function: Callable[[Entry], Any], example: tuple) -> bytes:
    machine, module = target_machine(cache.processor()), ir.Module()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    _define(module, function, example)
    return machine.emit_object(optimized(str(module), machine))


def loaded(code: bytes) -> Any:
    """Load object code into an LLVM engine. The code stays valid while the engine is alive."""
    from llvmlite import binding

    machine = target_machine(cache.processor())
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def compiled_for(
    function: Callable[[Entry], Any], example: tuple, variant: str = ""
) -> Callable[[tuple], Any]:
    """Compile `function(entry)` for trees like the example, or load it from the cache.

    Call the result with such a tree. It returns the function's integer, float or tuple of those.
    `variant` names anything else that the code depends on.
    """
    name = cache.file_name(function, variant_of(example) + variant)
    with _compiling:
        if name not in _loaded:
            engine = cache.cached(name, functools.partial(object_code, function, example), loaded)
            prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)
            _loaded[name] = prototype(engine.get_function_address(function.__name__)), engine
    return _loaded[name][0]


def _example_of(hint: Any) -> Any:
    if typing.get_origin(hint) is Annotated:
        return typing.get_args(hint)[1]
    return hint(*map(_example_of, typing.get_type_hints(hint, include_extras=True).values()))


class Kernel:
    """A decorator that compiles a traced function at its first call.

    The arguments are annotated with the types above (`In`, `Out`, …) or with named tuples of those.
    Keyword-only arguments are constants: `kernel.variant(radius=3)` is compiled for that value.
    """

    def __init__(self, function: Callable[..., Any], **constants: object) -> None:
        self._function, self._constants = function, constants
        self.variant = functools.cache(functools.partial(Kernel, function))

    def traceable(self) -> tuple[Callable[[Entry], Any], tuple]:
        """The kernel as a function of an `Entry`, and an example of its arguments."""
        code = self._function.__code__
        hints = typing.get_type_hints(self._function, include_extras=True)
        examples = {name: _example_of(hints[name]) for name in code.co_varnames[: code.co_argcount]}
        arguments: Any = NamedTuple("Arguments", [(name, Any) for name in examples])  # type: ignore[misc]

        @functools.wraps(self._function)
        def traced(entry: Entry) -> Any:
            return self._function(*entry.given, **self._constants)

        return traced, arguments(**examples)

    @functools.cached_property
    def compiled(self) -> Callable[[tuple], Any]:
        return compiled_for(*self.traceable(), repr(sorted(self._constants.items())))

    def __call__(self, *arguments: object) -> Any:
        return self.compiled(arguments)
