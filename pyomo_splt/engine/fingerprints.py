"""The digests by which a checkpoint knows its `Problem`, one for each version of the file."""

import hashlib
from dataclasses import MISSING, fields

import numpy as np
from numpy.typing import ArrayLike

from pyomo_splt.core.digests import digest
from pyomo_splt.core.problem import Block, Graph, NetworkBlock, Problem


def fingerprint(problem: Problem, version: int) -> str:
    """The digest that a checkpoint of this version holds for the problem."""
    if version <= 3:
        return _of_listed_arrays(problem, version)
    return _of_all_fields(problem)


def _of_all_fields(problem: Problem) -> str:
    """A digest of every field of the problem, of its blocks and of their graphs, except for the names."""
    graphs = {block.graph for block in problem.networks}  # Many blocks share each.
    graph_digests = {graph: digest(_data(graph)) for graph in graphs}
    blocks = []
    for block in problem.blocks:
        of_block = _data(block)
        if isinstance(block, NetworkBlock):
            of_block["graph"] = graph_digests[block.graph]
        blocks.append(of_block)

    of_problem = _data(problem)
    of_problem["blocks"] = blocks
    of_problem["coupling"] = len(problem.coupling)
    of_problem["poles"] = problem.pole_ends
    of_problem["joint"] = repr(problem.joint)
    return digest(of_problem)


def _data(record: Problem | Block | Graph) -> dict[str, object]:
    """The record's fields but its name. Those at a default of None are left out, so that adding one spoils no file."""
    data = {}
    for field in fields(record):
        content = getattr(record, field.name)
        is_unset = content is None and field.default is not MISSING
        if field.name != "name" and not is_unset:
            data[field.name] = content
    return data


def _of_listed_arrays(problem: Problem, version: int) -> str:
    """The digest in files of versions 1 and 3, which must never change. Version 1 leaves out variable trips."""
    sha = hashlib.sha256()

    def add(*arrays: ArrayLike | None) -> None:
        for array in arrays:
            sha.update(np.asarray([np.asarray(array).size], "<f8").tobytes())
            sha.update((np.asarray(array, "<f8") + 0.0).tobytes())

    add(*problem.terms, problem.constant)
    if problem.joint is not None:
        sha.update(repr(problem.joint).encode())
    graph = None
    for block in problem.blocks:
        if not isinstance(block, NetworkBlock):
            add(*block.matrix, block.rhs, block.lower, block.upper, block.cost, *block.totals)
            continue
        if block.graph is not graph:
            graph = block.graph
            add(graph.tail, graph.head, graph.cost, *graph.totals, *(graph.choice or ()))
        add(block.source, block.sinks, block.demand)
        trips = block.trips
        if version > 1 and trips:
            add(trips.node, trips.lower, trips.upper, trips.cost, *trips.totals)
            add(trips.hub, trips.total)
            utility = trips.utility
            if utility:
                add(utility.family, utility.size, utility.weight, utility.power)
                add(len(utility.totals), block.listed)
    return sha.hexdigest()
