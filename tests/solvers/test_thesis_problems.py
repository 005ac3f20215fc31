"""Problems A, B and C of §6.3, by every method."""

import math

import pytest
from checks import objective, solve
from equilibrium import build

# As the thesis prints them (cut, not rounded), and as solved independently.
OPTIMA = {
    "nguyen_dupuis": ("85028.071", 85028.0717351),
    "steenbrink": ("16957.674", 16957.6746644),
    "bertsekas_gafni": ("5924.3427", 5924.3427284),
}
METHODS = [(name, None, 1e-8) for name in ("auto", "pbj", "bgs", "pbgs", "async", "pltr", "rg")]
METHODS += [(name, None, 1e-3) for name in ("fw", "ltr", "pl")]
METHODS += [(name, False, 1e-8) for name in ("pbj", "bgs", "pbgs", "async")]
METHODS += [("splt", False, 1e-8)]
METHODS += [(name, True, 1e-8) for name in ("fw", "pl")]


def case(algorithm, accelerate, gap, problem, subsolver):
    crawls = accelerate is False or gap > 1e-8 or algorithm == "pltr"
    slow = crawls and subsolver == "highs" and problem != "nguyen_dupuis"
    return pytest.param(
        algorithm, accelerate, gap, problem, subsolver, marks=[pytest.mark.slow] * slow
    )


@pytest.mark.parametrize(
    ("algorithm", "accelerate", "gap", "problem", "subsolver"),
    [
        case(*method, problem, own)
        for method in METHODS
        for problem in OPTIMA
        for own in ("network", "highs")
        if own == "highs" or method[0] != "splt"
    ],
)
def test_every_method(algorithm, accelerate, gap, problem, subsolver):
    model, (printed, optimum) = build(problem), OPTIMA[problem]
    results = solve(
        model, algorithm=algorithm, accelerate=accelerate, rel_gap=gap, subsolver=subsolver
    )
    value, bound = objective(model), results.problem.lower_bound
    assert value - gap * value * 1.001 <= bound <= optimum + 1e-7
    assert optimum - 1e-7 <= value <= optimum * (1 + gap)
    assert gap > 1e-8 or f"{value:.8f}".startswith(printed)
    values = [row.objective for row in results.history]
    assert all(b <= a * (1 + 1e-14) for a, b in zip(values, values[1:], strict=False))
    assert all((row.bound or -math.inf) <= optimum + 1e-7 for row in results.history)


@pytest.mark.parametrize("subsolver", ["network", "highs"])
@pytest.mark.parametrize("algorithm", ["pbj", "bgs", "pbgs", "pltr", "ltr", "pl", "fw", "rg"])
def test_iterates_are_feasible(algorithm, subsolver):
    model = build("steenbrink")
    for limit in range(3):
        solve(
            model, "maxIterations", algorithm=algorithm, subsolver=subsolver, iteration_limit=limit
        )
        assert max(abs(row.lslack()) for row in model.balance.values()) < 1e-9
        assert min(x.value for x in model.x.values()) >= 0


def test_constants_of_the_thesis_are_options():
    def sigmas(**constants):
        results = solve(build("steenbrink"), algorithm="pbj", accelerate=False, **constants)
        return [(row.sigma, row.alpha) for row in results.history]

    assert sigmas()[0][0] == 1 and sigmas(sigma0=4)[0][0] == 4
    first = sigmas(gamma1=0.2, gamma2=0.4)
    assert first[1][1] / first[0][1] in (0.2, 0.4, 1)
    assert first != sigmas()
