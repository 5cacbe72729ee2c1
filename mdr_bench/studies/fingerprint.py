"""Hash a user's estimator or model, so that an edit to it is not mixed into a stored run."""

import hashlib
from collections.abc import Mapping
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np


def fingerprint(thing: object) -> str:
    """Hash code and parameters, with the helpers and constants that the code's own module holds.

    Comments, line numbers and memory addresses do not count, so the hash is the same in the next
    process. Code in other modules counts by name only.

    >>> fingerprint(lambda x: x + 1) == fingerprint(lambda x: x + 2)
    False
    """
    return hashlib.sha256(repr(_essence(thing, None, set())).encode()).hexdigest()[:16]


def _essence(thing: Any, home: str | None, parents: set[int]) -> Any:
    if thing is None or isinstance(thing, str | bytes | Number | PurePath | np.generic):
        return repr(thing)
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return thing.shape, thing.dtype.str, hashlib.sha256(thing.tobytes()).hexdigest()
    if id(thing) in parents:
        return "recursion"
    if isinstance(thing, FunctionType | type) and home is None:
        home = thing.__module__
    parts = [_essence(part, home, parents | {id(thing)}) for part in _parts(thing, home)]
    return sorted(parts, key=repr) if isinstance(thing, set | frozenset) else parts


def _parts(thing: Any, home: str | None) -> list[Any]:
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing)
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, FunctionType) and thing.__module__ == home:
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        used = [thing.__globals__.get(name) for name in sorted(_names(thing.__code__))]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used]
    if isinstance(thing, type) and thing.__module__ == home:
        return [member for member in vars(thing).values() if isinstance(member, FunctionType)]
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    if isinstance(getattr(thing, "__name__", None), str):
        return [thing.__name__]
    if hasattr(thing, "get_params"):
        return [type(thing).__name__, type(thing), thing.get_params(deep=False)]
    if home in (None, type(thing).__module__):
        return [type(thing), getattr(thing, "__dict__", None)]
    return [type(thing).__name__]


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
