"""How a stored table recognises a solver: by its settings, and by the caller's code in it."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import itertools
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import OMP, Cascade

# Their code is not followed, so an upgrade refuses no table. `make_dataclass` uses `types`.
_LIBRARIES = sys.stdlib_module_names - {"types"} | {
    "cosmiht_jax",
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
}


def describe(value: Any) -> str:
    """Give a solver's settings, in words that are the same in every process and JAX version."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        if isinstance(value, OMP) and value.max_residual is None:  # as stored sweeps have it
            names.remove("max_residual")
        settings = ", ".join(f"{name}={describe(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({settings})"
    if isinstance(value, Cascade):
        return f"Cascade({describe(value.solvers)}, max_steps={value.max_steps})"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # pyright: ignore[reportArgumentType]
        return _hash(np.asarray(value).tobytes()) if value.ndim else repr(value.item())
    if isinstance(value, dict):
        return describe(sorted(value.items()))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(value))


def code_digest(solver: Any) -> str:
    """Hash the caller's code in a solver, and the values that it reads. Ours alone gives "".

    The bytecode is what runs, even after its file was edited. It changes with the version of
    Python, so the digest has that version and a hash of the source too.
    """
    package = type(solver).__module__.partition(".")[0]
    seen, waiting, words, codes = {}, [solver], [], []
    while waiting:
        value = waiting.pop()
        if isinstance(value, str | bytes | int | float | complex | range | slice | None):
            words.append(repr(value))
        elif isinstance(value, jax.Array | np.ndarray | np.generic):
            words.append(describe(value))
        elif isinstance(value, tuple):  # Python shares equal tuples, or not, as it sees fit
            waiting += [len(value), *value, *[type(value)] * (type(value) is not tuple)]
        elif id(value) in seen:
            words.append(seen[id(value)][0])
        else:
            seen[id(value)] = len(seen), value  # held, so that its id is not used again
            codes += [value.__code__] if _is_callers(value) else []
            waiting += _parts(value, package)
    if not codes:
        return ""
    hashes = (_hash(repr([words, *map(text, codes)]).encode()) for text in (_bytecode, _source))
    return " ".join([f"Python{sys.version_info.major}.{sys.version_info.minor}", *hashes])


def same_code(old: str, new: str) -> bool:
    """Tell whether two digests are of one solver."""
    same_python = old.split()[:1] == new.split()[:1]
    part = slice(1, 2) if same_python else slice(2, 3)
    return old.split()[part] == new.split()[part]


def _parts(value: Any, package: str) -> list[Any]:
    """List what the behaviour of an object depends on."""
    if _is_callers(value):
        return [value.__defaults__, value.__kwdefaults__, *_variables(value, package)]
    if isinstance(value, type) and not _is_library(value.__module__):
        members = sorted(vars(value).items())
        # What `dataclass` and `NamedTuple` generate is compiled from a string.
        written = [n for n, v in members if _is_callers(v) and v.__code__.co_filename != "<string>"]
        return [*value.__bases__, *((n, v) for n, v in members if n[:2] != "__" or n in written)]
    if isinstance(value, list | dict):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, set | frozenset):
        return sorted(map(describe, value))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Cascade):
        return [type(value), *value.solvers]
    if isinstance(value, type | ModuleType):
        return [value.__name__]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
    if not _is_library(type(value).__module__):
        return [type(value), getattr(value, "__dict__", None)]
    # A function of a library, or one of the caller's inside `jax.jit`, a method or a property.
    inner = (getattr(value, name, None) for name in ("__wrapped__", "__func__", "fget"))
    unwrapped = [inspect.unwrap(part, stop=_is_callers) for part in inner if part is not None]
    parts = [part for part in unwrapped if _is_callers(part) or not inspect.isroutine(part)]
    parts += [value.__self__] if inspect.ismethod(value) else []
    return parts or [getattr(value, "__name__", None)]


def _variables(function: FunctionType, package: str) -> Iterator[Any]:
    """Give the values that a function reads from its closure and its module."""
    scope = function.__globals__
    # The globals of an installed package include caches, which differ between processes.
    installed = "-packages" in str(scope.get("__file__"))
    scope = {} if installed and scope["__name__"].partition(".")[0] != package else dict(scope)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        scope[name] = cell.cell_contents if cell != type(cell)() else None
    steps = list(_instructions(function.__code__))
    for i, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and step.argval in scope:
            value = scope[step.argval]
            after = itertools.takewhile(lambda s: s.opname in _ATTRIBUTES, steps[i + 1 :])
            for name in (s.argval for s in after):
                if isinstance(value, ModuleType) and not _is_library(value.__name__):
                    value = getattr(value, name, None)
                elif isinstance(value, list) and name == "append":  # a log, and not an input
                    value = None
            yield value


_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield from _instructions(step.argval) if isinstance(step.argval, CodeType) else [step]


def _bytecode(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_bytecode(c) for c in value.co_consts]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _source(code: CodeType) -> Any:
    try:
        return inspect.getsource(code)
    except Exception:  # there is no file, or it no longer holds this code
        return _bytecode(code)


def _is_callers(value: Any) -> bool:
    return inspect.isfunction(value) and not _is_library(value.__globals__.get("__name__"))


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
