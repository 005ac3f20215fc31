"""A user's function as something that must stand alone: checking that it does, and sending it to workers."""

import dis
import io
import marshal
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NoReturn, TypeAlias

import cloudpickle
import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.expr.base import ExpressionBase

from pyomo_splt.core.errors import ModelError

Rule: TypeAlias = Callable[[BlockData, Any], Mapping[Any, Any] | None]

INTO_OUTER_MODEL = (
    "A rule may not reach into the outer model, since its block is built apart from that model "
    "and is kept between solves. Give the rule plain data, such as lists and dicts"
)
_PLAIN: set[type] = {int, float, str, bool, bytes, type(None)}
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


def _is_users(module: ModuleType | None) -> bool:
    """Tell whether a module is the user's own, and not an installed library or one of ours or Pyomo's."""
    if module is None:
        return True
    if module.__name__.partition(".")[0] in ("pyomo", "pyomo_splt"):
        return False
    path = getattr(module, "__file__", None)
    if path is None:
        return module.__name__ == "__main__"
    return not path.startswith(_LIBRARIES)


def _belongs_to(model: BlockData, thing: object) -> bool:
    return isinstance(thing, Component | ComponentData) and thing.model() is model


def component_in_reach(rule: Rule, model: BlockData) -> Component | None:
    """Return a part of the model that the rule's code can name, if there is one.

    The search follows closures, globals, defaults and containers, and those attributes that the code mentions.
    """
    attributes: set[str] = set()
    seen: dict[int, object] = {}
    holders: list[object] = []  # The objects whose attributes may be followed.
    waiting: list[object] = [rule]
    while waiting:
        while waiting:
            thing = waiting.pop()
            if type(thing) in _PLAIN or id(thing) in seen:
                continue
            seen[id(thing)] = thing
            if _belongs_to(model, thing):
                return thing
            waiting += _held_by(thing, attributes)
            if _has_users_attributes(thing):
                holders.append(thing)
        # The functions that were met since the last round may mention further attributes.
        found = (value for holder in holders for value in _attributes(holder, attributes))
        waiting = [value for value in found if type(value) not in _PLAIN and id(value) not in seen]
    return None


def _held_by(thing: object, attributes: set[str]) -> list[object]:
    """List what a function or a container holds. Add the attributes that a function mentions."""
    if isinstance(thing, dict):
        return list(thing.values())
    if isinstance(thing, list | tuple | set | frozenset):
        return [] if set(map(type, thing)) <= _PLAIN else list(thing)
    if isinstance(thing, np.ndarray):
        return list(thing.flat) if thing.dtype == object else []
    if isinstance(thing, ExpressionBase):
        return list(thing.args)
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, cached_property):
        return [thing.func]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if not isinstance(thing, FunctionType):
        return [type(thing).__call__] if callable(thing) else []
    if not _is_users(sys.modules.get(thing.__module__)):
        return []

    held: list[object] = [thing.__defaults__, thing.__kwdefaults__]
    for cell in thing.__closure__ or ():
        with suppress(ValueError):  # The cell is still empty.
            held.append(cell.cell_contents)
    for instruction in _instructions(thing.__code__):
        if instruction.opname == "LOAD_GLOBAL":
            held.append(thing.__globals__.get(instruction.argval))
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            attributes.add(instruction.argval)
    return held


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield a function's instructions, and those of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _has_users_attributes(thing: object) -> bool:
    if isinstance(thing, ModuleType):
        return _is_users(thing)
    if isinstance(thing, Component | ComponentData | ExpressionBase | FunctionType):
        return False
    return hasattr(thing, "__dict__") or hasattr(type(thing), "__slots__")


def _attributes(holder: object, names: set[str]) -> list[object]:
    """List those of the named attributes that an object or its class stores. No property is run."""
    classes = (holder if isinstance(holder, type) else type(holder)).__mro__
    stores = [getattr(holder, "__dict__", {}), *map(vars, classes)]
    found = []
    for store in stores:
        for name in names & store.keys():
            is_slot = isinstance(store[name], MemberDescriptorType)
            found.append(getattr(holder, name, None) if is_slot else store[name])
    return found


class _LeftBehind:
    """Takes the place of a part of the outer model on a worker, and refuses any use."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    def _refuse(self, *_: Hashable) -> NoReturn:
        raise ModelError(f"'{self._name}' is part of the outer model, which workers do not have")

    __call__ = __getitem__ = __iter__ = _refuse


class _Pickler(cloudpickle.Pickler):
    """Pickles functions with their data, but not the outer model.

    Given `by_value`, the user's own modules travel too. A worker may lack them, or would import them without
    the changes that the program has made to their data.
    """

    def __init__(self, file: io.BytesIO, model: BlockData, by_value: ExitStack | None) -> None:
        super().__init__(file)
        self._model = model
        self._by_value = by_value

    def reducer_override(self, thing: object) -> Any:
        if _belongs_to(self._model, thing):
            return _LeftBehind, (getattr(thing, "name", ""),)
        if isinstance(thing, CodeType):
            # cloudpickle may drop the file's name, which the user's traceback needs.
            return marshal.loads, (marshal.dumps(thing),)
        if isinstance(thing, FunctionType | type):
            self._send_by_value(sys.modules.get(thing.__module__))
        elif isinstance(thing, ModuleType):
            self._send_by_value(thing)
        return super().reducer_override(thing)

    def _send_by_value(self, module: ModuleType | None) -> None:
        if self._by_value is None or module is None or module.__name__ == "__main__":
            return
        if _is_users(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self._by_value.callback(cloudpickle.unregister_pickle_by_value, module)


class Parcel:
    """Holds something that plain pickle may refuse, such as a closure. Unpickling gives the thing itself."""

    def __init__(self, thing: object, model: BlockData | None, what: str) -> None:
        """Leave out any part of `model`. `what` names the thing in an error."""
        try:
            with ExitStack() as by_value:
                self._bytes = _dumps(thing, model, by_value)
        except Exception:  # Some module cannot travel, but the workers may be able to import it.
            try:
                self._bytes = _dumps(thing, model, None)
            except Exception as error:
                raise ModelError(f"{what} cannot be sent between processes: {error}") from error

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return pickle.loads, (self._bytes,)


def _dumps(thing: object, model: BlockData | None, by_value: ExitStack | None) -> bytes:
    file = io.BytesIO()
    # With no model, a new object stands for one, since no component belongs to that.
    _Pickler(file, object() if model is None else model, by_value).dump(thing)
    return file.getvalue()
