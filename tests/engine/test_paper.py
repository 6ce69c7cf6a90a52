"""The paper's experiments come out as published, and the rules and bases are what they claim."""

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from sirfarm import Surface
from sirfarm.engine.one_way.bases import BASES
from sirfarm.model.quadrature import FAMILIES, paper_counts
from tests.engine import paper

PUBLISHED = paper.published()


def test_each_basis_converges_at_its_degree_plus_one():
    rates = np.geomspace(120e6, 480e6, 3)
    errors = paper.stream_errors(rates, cells=20)
    assert errors.keys() == BASES.keys()
    for basis, order in paper.ORDERS.items():
        # Degree 7 reaches the rounding of float64 before the last rate.
        used = slice(2) if basis == "bspline7" else slice(None)
        slope = np.polyfit(np.log(rates[used]), np.log(errors[basis][used]), 1)[0]
        assert -slope == pytest.approx(order, rel=0.07), basis


@pytest.mark.parametrize("nodes", [None, "paper"])
@pytest.mark.parametrize("row", PUBLISHED, ids=str)
def test_errors_against_analytic_sirs_are_as_published(row, nodes):
    assert len(PUBLISHED) * len(PUBLISHED[row]) == 108
    for basis, published in PUBLISHED[row].items():
        limit = (3 if basis == "nearest" else 2.2) * published
        assert paper.analytic_error(*row, basis=basis, nodes=nodes) <= limit, basis


def test_the_papers_rule_gives_its_counts():
    (patch,) = Surface.rectangle(paper.WAVELENGTH, 10 * paper.WAVELENGTH)._patches
    assert paper_counts(patch, 1540 / 30e6).tolist() == [7, 59]


@pytest.mark.parametrize(
    ("name", "degree"),
    [("gauss-legendre", 9), ("lobatto", 7), ("midpoint", 1), ("trapezoid", 1), ("simpson", 3)],
)
def test_five_nodes_integrate_polynomials_up_to_the_rules_degree(name, degree):
    x, weights = FAMILIES[name].rule(5)
    misses = [abs(weights @ (x + 1) ** n * (n + 1) / 2 ** (n + 1) - 1) for n in range(degree + 2)]
    assert max(misses[:-1]) < 1e-14 < 1e-6 < misses[-1]


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_the_prefilter_interpolates_as_scipy_does(degree):
    basis, samples = BASES[f"bspline{degree}"], np.random.default_rng(1).normal(size=30)
    coefficients, x = basis.coefficients(samples), np.linspace(-3, 33, 101)
    ours = basis(x[:, None] - np.arange(len(coefficients)) + basis.reach) @ coefficients
    assert ours == pytest.approx(make_interp_spline(np.arange(-80, 110), np.pad(samples, 80), degree)(x))
