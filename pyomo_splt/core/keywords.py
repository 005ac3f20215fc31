"""The solver's options as keywords that an editor can check. `options.py` declares and describes them."""

from collections.abc import Callable
from typing import Any, Protocol, TypedDict

from pyomo_splt.core.files import PathLike
from pyomo_splt.core.solution import Iteration


class DaskClient(Protocol):
    """A `distributed.Client`, which only the cluster layer may import."""

    @property
    def submit(self) -> Any: ...


class OptionKeywords(TypedDict, total=False):
    """Every option of the solver but `rel_gap`, which the traffic functions call `gap`."""

    algorithm: str
    subsolver: str
    accelerate: bool | None
    abs_gap: float
    feasibility_tol: float
    time_limit: float | None
    iteration_limit: int | None
    threads: int
    workers: int
    scheduler: str | DaskClient | None
    dashboard_address: str
    cluster_timeout: float
    checkpoint: PathLike | None
    checkpoint_interval: float
    callback: Callable[[Iteration], object] | None
    gamma1: float
    gamma2: float
    rho0: float
    rho1: float
    rho2: float
    rho3: float
    eta0: float
    sigma0: float
    line_search_steps: int
