"""How kernels are compiled, and where the compiled code is kept.

Numba checks a cached function against its own file alone, though kernels call across files.
So the cache folder is named after a digest of every file that holds a kernel.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.runtime import rtsys

_numba: Any = numba  # Its stubs lack the settings and the options that are used here.
_PACKAGE = Path(__file__).parent.parent
_TRIED_NUMBA = {(0, 68)}


def _cache_folder() -> str | None:
    """The first writable place for this version of the kernels, or None."""
    digest = hashlib.sha256()
    for layer in ("core", "blocks", "sweep", "traffic"):
        for path in sorted((_PACKAGE / layer).rglob("*.py")):
            source = path.read_bytes()
            if b"core.jit import" in source or path.stem in ("jit", "terms", "arrays"):
                digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [_numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "pyomo_splt")]
    for root in filter(None, roots):
        folder = Path(root, f"splt-{digest.hexdigest()[:16]}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


_FOLDER = _cache_folder()


class _Notice(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("pyomo_splt") and not self.given:
            self.given = True
            kept = "once for this install" if _FOLDER else "no writable cache: set NUMBA_CACHE_DIR"
            print(f"splt: compiling kernels ({kept})", file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def _load_quickly(cache: Any) -> None:
    """Before it reads its cache, numba imports its whole compiler and SciPy: half a second.

    Cached kernels need only its runtime. This reaches into numba, so other versions go the long way.
    """

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    if cache and _FOLDER and _numba.version_info.short in _TRIED_NUMBA:
        cache.load_overload = load_overload


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        previous, _numba.config.CACHE_DIR = _numba.config.CACHE_DIR, _FOLDER
        try:
            compiled = _numba.njit(
                cache=_FOLDER is not None,
                nogil=True,
                error_model="numpy",
                no_cfunc_wrapper=True,
                **options,
            )(function)
        finally:
            _numba.config.CACHE_DIR = previous
        _load_quickly(getattr(compiled, "_cache", None))
        return compiled

    return decorate


kernel = _compiler(_nrt=True)  # Called from Python; may allocate.
leaf = _compiler(_nrt=False, no_cpython_wrapper=True)  # Allocates nothing: no reference counts.
inline = _compiler(_nrt=False, no_cpython_wrapper=True, forceinline=True)
