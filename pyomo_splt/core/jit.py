"""How kernels are compiled, and where the compiled code is kept.

Numba checks a cached function against its own file alone, though kernels call across files.
So each file's cache folder is named after a digest of it and of all that it imports from this package.
The digest covers the processor too, since hosts that share a home folder may have different instructions.

Kernels are compiled even under NUMBA_DISABLE_JIT, since their vector operations have no form in Python.

Some options and short cuts are private to numba, and are used only on the versions that were tried.
Any other version gets the documented options alone, with the same results at less speed.
"""

import gc
import hashlib
import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numba
from llvmlite import binding as llvm
from numba.core import event

from pyomo_splt.core import temporary

Kernel: TypeAlias = Any  # numba's compiled function, which has no type that mypy could check.
KernelCache: TypeAlias = Any  # The object that loads and saves a kernel's machine code.

_numba: Any = numba  # Its stubs lack the settings and the options that are used here.
_PACKAGE = Path(__file__).parent.parent
_TRIED_NUMBA = {(0, 68)}
_IMPORT = re.compile(rb"^from (pyomo_splt[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_PROGRESS_SECONDS = 5.0
_ALWAYS = {"no_rewrites": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_DOCUMENTED_OPTIONS = {"nogil", "error_model", "forceinline"}
_LONGEST_ROOT = 100  # Windows allows 260 characters, and the names below the root take about 150.


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """Return a digest of a module, and the names that its unindented lines import from this package."""
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    found = [(name.decode(), rest.decode()) for name, rest in _IMPORT.findall(text)]
    modules = [name for name, _ in found]
    # An imported name may itself be a module. If it is not, it has no file and adds nothing.
    members = [f"{name}.{word}" for name, rest in found for word in re.findall(r"\w+", rest)]
    return hashlib.sha256(text).digest(), modules + members


def _digest(module: str) -> str:
    """Return a digest of the processor, of a module, and of all that the module imports from this package."""
    seen = {module: None}
    waiting = [module]
    while waiting:
        new = [name for name in _source(waiting.pop())[1] if name not in seen]
        seen |= dict.fromkeys(new)
        waiting += new
    parts = [_processor(), *(_source(name)[0] for name in sorted(seen))]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@cache
def _processor() -> bytes:
    """Return the name and the instruction sets of the processor that numba compiles for."""
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every platform.
        features = llvm.get_host_cpu_features().flatten()
    asked = _numba.config.CPU_NAME, _numba.config.CPU_FEATURES
    return repr((llvm.get_host_cpu_name(), features, asked)).encode()


def _cache_root() -> Path | None:
    """Return the first writable folder for the kernels' caches, or None."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [_numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "pyomo_splt")]
    if sys.platform == "win32":
        roots.insert(2, Path(os.environ.get("LOCALAPPDATA") or user_cache, "pyomo_splt"))
        roots = [root for root in roots if len(str(root)) <= _LONGEST_ROOT]
    for root in filter(None, roots):
        with suppress(OSError):
            Path(root).mkdir(parents=True, exist_ok=True)
            if temporary.is_writable(root):
                return Path(root)
    return None


_ROOT = _cache_root()


@cache
def _folder(module: str) -> str | None:
    """Return the folder that holds a module's compiled kernels, or None if there is no cache."""
    return str(_ROOT / f"splt-{_digest(module)}") if _ROOT else None


def awaits_compiling(compiled: Kernel) -> bool:
    """Say whether there is a cache, and this kernel is not yet in it."""
    name = f"*.{compiled.__name__}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    folder = compiled.stats.cache_path
    return folder is not None and not any(Path(folder).glob(name))


def _say(text: str) -> None:
    print(f"splt: {text}", file=sys.stderr, flush=True)


class _Progress(event.Listener):
    """Tells the user why they wait while kernels compile, and turns the garbage collector off meanwhile."""

    def __init__(self) -> None:
        self.count = 0  # The functions that have been compiled.
        self.seconds = 0.0
        self.shown = 0.0  # The seconds at which progress was last shown.
        self._depth = 0  # A kernel's compilation contains those of the functions that it calls.
        self._began = 0.0
        self._was_collecting = False
        self._was_jit_disabled = False

    def on_start(self, compilation: event.Event) -> None:
        if self._depth:
            self._depth += 1
            return
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not module.startswith("pyomo_splt"):
            return
        self._depth = 1
        self._began = time.perf_counter()
        self._was_collecting = gc.isenabled()
        gc.disable()
        self._was_jit_disabled = _numba.config.DISABLE_JIT
        _numba.config.DISABLE_JIT = False
        if self.count == 0:
            kept = "once for this install" if _ROOT else "no writable cache: set NUMBA_CACHE_DIR"
            _say(f"compiling kernels ({kept})")

    def on_end(self, compilation: event.Event) -> None:
        if not self._depth:
            return
        now = time.perf_counter()
        self._depth -= 1
        self.count += 1
        self.seconds += now - self._began
        self._began = now
        if self._depth == 0:
            _numba.config.DISABLE_JIT = self._was_jit_disabled
            if self._was_collecting:
                gc.enable()
        if self.seconds >= self.shown + _PROGRESS_SECONDS:
            self.shown = self.seconds
            _say(f"{self.count} functions compiled in {self.seconds:.0f} s")


_PROGRESS = _Progress()
event.register("numba:compile", _PROGRESS)


def _is_tried_numba() -> bool:
    return _numba.version_info.short in _TRIED_NUMBA


def _skip_compiler_on_loading(kept: KernelCache) -> None:
    """Make a kernel's cache load with numba's runtime alone.

    Numba would first import its whole compiler and SciPy, which takes half a second.
    """
    from numba.core.runtime import rtsys  # An untried numba may not have it.

    def load_overload(signature: object, context: object) -> object:
        rtsys.initialize(context)
        return kept._load_overload(signature, context)

    kept.load_overload = load_overload


def _guard_cache(compiled: Kernel) -> None:
    """Make a kernel's cache harmless when it is damaged, unreadable or full: the kernel is then compiled."""
    try:
        kept = compiled._cache
        load = kept.load_overload
        save = kept.save_overload
        flush = kept.flush
    except AttributeError:  # An untried numba may arrange its cache otherwise.
        return

    def load_overload(*arguments: object, **keywords: object) -> object:
        try:
            return load(*arguments, **keywords)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                flush()
            return None

    def save_overload(*arguments: object, **keywords: object) -> None:
        # Saving tests the folder again, and reads the index, which may be damaged.
        with suppress(Exception), temporary.few_tries():
            save(*arguments, **keywords)

    kept.load_overload = load_overload
    kept.save_overload = save_overload


def _with_cache(function: Callable[..., object], options: dict[str, object]) -> Kernel | None:
    """Return the kernel with a cache in its module's folder, or None if that folder cannot be written to."""
    folder = _folder(function.__module__) if _ROOT else None
    if folder is None:
        return None
    usual = _numba.config.CACHE_DIR
    _numba.config.CACHE_DIR = folder
    try:
        with temporary.few_tries():  # Numba tests each of its folders with a temporary file.
            compiled = _numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder that it can write to.
        return None
    finally:
        _numba.config.CACHE_DIR = usual
    if not Path(compiled.stats.cache_path).is_relative_to(folder):
        return None  # Numba's own folders have no digest, so their kernels may be stale.
    if _is_tried_numba():
        _skip_compiler_on_loading(compiled._cache)
    _guard_cache(compiled)
    return compiled


def _compiler(**own_options: bool) -> Callable[[Callable[..., object]], Kernel]:
    """Return a decorator that compiles a function with these options of numba, and caches it."""

    def decorate(function: Callable[..., object]) -> Kernel:
        options = _ALWAYS | own_options
        if not _is_tried_numba():
            options = {name: options[name] for name in options.keys() & _DOCUMENTED_OPTIONS}
        disabled = _numba.config.DISABLE_JIT
        _numba.config.DISABLE_JIT = False
        try:
            return _with_cache(function, options) or _numba.njit(**options)(function)
        finally:
            _numba.config.DISABLE_JIT = disabled

    return decorate


# A `kernel` is called from Python, and may allocate arrays.
kernel = _compiler(_nrt=True)
# The other three allocate nothing, and so count no references, which can cost many times a loop's work.
# An `in_place` function is called from Python, and a `leaf` or an `inline` one only from compiled code.
in_place = _compiler(_nrt=False)
leaf = _compiler(_nrt=False, no_cpython_wrapper=True)
inline = _compiler(_nrt=False, no_cpython_wrapper=True, forceinline=True)
