"""Every option, declared once. The Pyomo config, the flags and the docs table follow from it."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.spelling import suggestion
from pyomo_splt.core.values import plain

ALGORITHMS = ("auto", "splt", "pbj", "bgs", "pbgs", "async", "pltr", "ltr", "pl", "fw", "rg")
SUBSOLVERS = ("auto", "highs", "network")
Parser = Callable[[Any], Any]


def _one_of(choices: tuple[str, ...]) -> Parser:
    def parse(value: Any) -> str:
        if str(value).lower() not in choices:
            raise ValueError(f"one of {', '.join(choices)}{suggestion(value, choices)}")
        return str(value).lower()

    return parse


def _number(wanted: str, allowed: Callable[[float], bool], kind: type = float) -> Parser:
    def parse(value: Any) -> Any:
        try:
            number = math.nan if isinstance(value, bool | bytes) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not allowed(number) or (kind is int and not number.is_integer()):
            raise ValueError(wanted)
        return kind(number)

    return parse


def _flag(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "on", "yes", "1", "false", "off", "no", "0"):
        raise ValueError("true or false")
    return word in ("true", "on", "yes", "1")


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a path")
    return os.fspath(value)


def _scheduler(value: Any) -> Any:
    if not isinstance(value, str) and not hasattr(value, "submit"):
        raise ValueError("an address or a distributed.Client")
    return value


def _address(value: Any) -> str:
    if type(value) not in (str, int):
        raise ValueError("HOST:PORT, such as 127.0.0.1:8787")
    for word in str(value).split(","):
        host, colon, port = word.rpartition("://")[2].partition("/")[0].rpartition(":")
        has_port = (colon and not port.endswith("]")) or port.isdigit()
        if " " in host + port or (has_port and not (port.isdecimal() and int(port) < 2**16)):
            raise ValueError("HOST:PORT, such as 127.0.0.1:8787")
    return str(value)


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("a function")
    return value


_NONNEGATIVE = _number("a number ≥ 0", lambda x: x >= 0)
_POSITIVE = _number("a finite number > 0", lambda x: 0 < x < math.inf)
_FRACTION = _number("a number between 0 and 1", lambda x: 0 < x < 1)
_ABOVE_ONE = _number("a finite number > 1", lambda x: 1 < x < math.inf)
_COUNT = _number("a whole number ≥ 0", lambda x: x >= 0, int)
_CORES = _number("a whole number from 0 to 1024", lambda x: 0 <= x <= 1024, int)


def _option(default: Any, parse: Parser, doc: str, thesis: bool = False) -> Any:
    return field(default=default, metadata={"parse": parse, "doc": doc, "thesis": thesis})


@dataclass(frozen=True)
class Options:
    algorithm: str = _option("auto", _one_of(ALGORITHMS), "The method: " + ", ".join(ALGORITHMS))
    subsolver: str = _option(
        "auto", _one_of(SUBSOLVERS), "What solves a block: auto (chosen per block), highs, network"
    )
    accelerate: bool | None = _option(
        None, _flag, "Run the move sweep; on by default for auto, pbj, bgs, pbgs and async"
    )
    rel_gap: float = _option(
        1e-8, _NONNEGATIVE, "Stop when (objective - bound) / abs(objective) is at most this"
    )
    abs_gap: float = _option(0.0, _NONNEGATIVE, "Stop when objective - bound is at most this")
    feasibility_tol: float = _option(
        1e-9, _POSITIVE, "The relative violation allowed in a coupling row"
    )
    time_limit: float | None = _option(None, _NONNEGATIVE, "Stop after this many seconds")
    iteration_limit: int | None = _option(None, _COUNT, "Stop after this many major iterations")
    threads: int = _option(1, _CORES, "Threads in this process; 0 uses every core")
    workers: int = _option(0, _CORES, "Start this many local dask workers; 0 runs in process")
    scheduler: Any = _option(
        None, _scheduler, "The address of a running dask scheduler, or a distributed.Client"
    )
    dashboard_address: str = _option(
        "127.0.0.1:8787", _address, "Where a cluster started by `workers` serves its dashboard"
    )
    cluster_timeout: float = _option(
        10.0, _POSITIVE, "Seconds to wait for the scheduler, or for a worker when there is none"
    )
    checkpoint: str | None = _option(
        None, _path, "Save progress to this file, and resume from it if it exists"
    )
    checkpoint_interval: float = _option(5.0, _NONNEGATIVE, "The least seconds between two saves")
    callback: Any = _option(
        None, _function, "Called with each row of the history; a true result stops the solve"
    )
    gamma1: float = _option(0.5, _FRACTION, "γ₁, the stronger reduction of the radius", True)
    gamma2: float = _option(0.75, _FRACTION, "γ₂, the milder reduction of the radius", True)
    rho0: float = _option(0.3, _FRACTION, "ρ₀, the least ratio that accepts a step", True)
    rho1: float = _option(0.8, _FRACTION, "ρ₁, the ratio up to which σ doubles", True)
    rho2: float = _option(1.3, _ABOVE_ONE, "ρ₂, the ratio above which σ falls by a quarter", True)
    rho3: float = _option(2.0, _ABOVE_ONE, "ρ₃, the ratio above which σ halves", True)
    eta0: float = _option(0.01, _FRACTION, "η₀, the least ratio that accepts a mesh", True)
    sigma0: float = _option(1.0, _POSITIVE, "σ⁰, the first scale factor", True)
    line_search_steps: int = _option(3, _COUNT, "L, the trials of a golden-section search", True)

    @property
    def has_cluster(self) -> bool:
        return self.workers > 0 or self.scheduler is not None

    def tolerance(self, objective: float) -> float:
        """The distance from the optimum that the two gaps allow."""
        return max(self.rel_gap * abs(objective), self.abs_gap)

    def refuse(self, names: Iterable[str], where: str) -> None:
        """Raises if any of these options, which do not apply there, has been set."""
        for name in names:
            if getattr(self, name) != DECLARED[name].default:
                raise OptionError(f"option {name!r} does not apply to {where}")

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "Options":
        """Options from names and values. Values may be text, and None means the default."""
        values = {name: parse_option(name, value) for name, value in given.items()}
        options = Options(**{name: value for name, value in values.items() if value is not None})
        if options.workers and options.scheduler is not None:
            raise OptionError("give 'workers' to start a cluster or 'scheduler' to join one")
        for small, large in (("gamma1", "gamma2"), ("rho0", "rho1"), ("rho2", "rho3")):
            if getattr(options, small) >= getattr(options, large):
                raise OptionError(f"option {small!r} must be less than {large!r}")
        if options.algorithm == "splt":
            return _as_published(options)
        return options


def _as_published(options: Options) -> Options:
    """Return the options with the subsolver that SPLT needs, and refuse any that contradict §5.3."""
    if options.accelerate:
        raise OptionError(
            "option 'accelerate' does not apply to algorithm='splt', which has no move sweep. "
            "Use algorithm='pbj' for that"
        )
    if options.subsolver == "network":
        raise OptionError(
            "subsolver='network' does not apply to algorithm='splt', whose piecewise-linear "
            "programs need HiGHS. Use algorithm='pbj' for the network kernel"
        )
    return replace(options, subsolver="highs")


DECLARED = {option.name: option for option in fields(Options)}


def parse_option(name: str, value: Any) -> Any:
    if name not in DECLARED:
        raise OptionError(f"unknown option {name!r}{suggestion(name, DECLARED)}")
    try:
        return None if value is None else DECLARED[name].metadata["parse"](plain(value))
    except ValueError as error:
        raise OptionError(f"option {name!r} must be {error}, not {value!r}") from None
