"""The parser and the design matrices, apart from any model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_popmodels as pop
from numpyro_popmodels.engine.modelling.linear import Coefficients, linear
from numpyro_popmodels.engine.spec.formulas.columns import Cells, Variable
from numpyro_popmodels.engine.spec.formulas.design import Design
from numpyro_popmodels.engine.spec.formulas.regression import Link, Regression
from numpyro_popmodels.engine.spec.formulas.syntax import parse

RNG = np.random.default_rng(0)
MASS = RNG.lognormal(3, 0.2, (40, 1))
VARIABLES = {
    "a": Variable(np.arange(40.0)[:, None] % 2, ("F", "M")),
    "time": Variable(np.arange(3.0)[None], ("1", "2", "3"), of_time=True),
    "wet": Variable(np.array([[0.0, 1, 1]]), of_time=True),
    "x": Variable(MASS),
    "one": Variable(np.ones((40, 1))),
}
CELLS = Cells(np.ones((40, 3), bool), np.ones((40, 1)))


def matrix(text, **changed):
    design = Design(parse(text), VARIABLES | changed, CELLS)
    blocks = [np.broadcast_to(each, (40, 3, each.shape[-1])) for each in design.matrices(VARIABLES | changed)]
    return design, np.concatenate(blocks, -1).reshape(120, -1)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("~ 1", "Intercept"),
        ("~ a * time", "Intercept aM time2 time3 aM:time2 aM:time3"),
        ("~ -1 + a:time", "aF:time1 aM:time1 aF:time2 aM:time2 aF:time3 aM:time3"),
        ("~ 0 + a + time", "aF aM time2 time3"),
        ("~ a:time", "Intercept aF:time1 aM:time1 aF:time2 aM:time2 aF:time3"),
        ("~ a / x", "Intercept aM aF:x aM:x"),
        ("~ x:a + a", "Intercept aM x:aF x:aM"),
        ("~ (a + x + wet)^2 - a:x", "Intercept aM x wet aM:wet x:wet"),
        ("~ x + I(x**2) + log(x + 1)", "Intercept x I(x^2) log(x+1)"),
        ("~ factor(wet) + poly(`x`, degree = 2) + (1 | a)", "Intercept factor(wet)1 poly(x,2)1 poly(x,2)2"),
    ],
)
def test_the_columns_are_named_and_ordered_as_in_r(text, columns):
    design, values = matrix(text)
    assert design.columns == columns.split()
    assert np.linalg.matrix_rank(values) == len(design.columns)


def test_arithmetic_has_its_usual_precedence_and_the_bases_span_what_they_should():
    x = np.repeat(MASS, 3)
    np.testing.assert_allclose(matrix("~ I(-x^2 / 2 - 2^-1 * (x - 1))")[1][:, 1], -(x**2) / 2 - (x - 1) / 2)
    np.testing.assert_allclose(matrix("~ scale(x)")[1][:, 1], (x - x.mean()) / MASS.std(ddof=1))
    polynomials = matrix("~ poly(x, 3)")[1]
    np.testing.assert_allclose(polynomials.T @ polynomials / 120, np.eye(4), atol=1e-10)
    for basis, target in ((polynomials, x**3), (matrix("~ bs(x, df=4)")[1], np.maximum(x - np.median(x), 0) ** 3)):
        np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, target)[0], target, atol=1e-7)


@pytest.mark.parametrize("text", ["~ a * x", "~ x + I(x^2)", "~ time * x"])
def test_the_scaled_columns_have_neither_the_unit_nor_the_origin_of_a_covariate(text):
    (first, plain), (second, moved) = matrix(text), matrix(text, x=Variable(1000 * MASS + 273_000))
    np.testing.assert_allclose(plain @ first.unscale, moved @ second.unscale, atol=1e-7)
    np.testing.assert_allclose((plain @ first.unscale)[:, 1:].std(0), 1)


def test_the_default_prior_treats_every_level_of_a_factor_alike():
    design, values = matrix("~ time")
    scaled = (values @ design.unscale)[:3, 1:]
    np.testing.assert_allclose(scaled @ scaled.T, 3 * np.eye(3) - 1, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x", "must begin with ~"),
        ("~", "missing at its end"),
        ("~ x x", "out of place"),
        ("~ __import__('os').system('true')", "no meaning"),
        ("~ eval(x)", "Unknown function"),
        ("~ lgo(x)", "Did you mean 'log'"),
        ("~ x^2", r"write I\(x\^2\)"),
        ("~ (x | a)", r"Write \(1 \| NAME\)"),
        ("~ 0", "no term"),
        ("~ " + "(" * 99 + "x" + ")" * 99, "nested too deeply"),
        ("~ " + "*".join(f"v{i}" for i in range(40)), "too many to fit"),
        ("~ time + wet", "rank-deficient.* wet is determined by time"),
        ("~ one", "one does not vary"),
        ("~ log(wet)", r"log\(wet\) is not a finite number where wet is 0"),
        ("~ log(a)", "a is a factor"),
        ("~ poly(wet, 2)", "needs 3 distinct values"),
        ("~ factor(x) * time * bs(x, 9)", "too large"),
        ("~ a + (1 | a)", "both fixed and random"),
    ],
)
def test_a_faulty_formula_is_refused_with_the_cause(text, message):
    with pytest.raises(pop.InputError, match=message):
        Regression("phi", Link("logit"), parse(text), VARIABLES, CELLS)


WORDS = st.sampled_from(
    [*VARIABLES, *"+-*/:^(),|=~`10", "2", "**", "1e999", "df", *["log(", "I(", "poly(", "bs(", "factor(", "scale("]]
)
TREES = st.recursive(
    st.sampled_from([*VARIABLES, "1", "0", "2"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("++-*/:^|"), inner)
        | st.builds(
            str.format,
            st.sampled_from(["({})", "-{}", "I({})", "exp({})", "scale({})", "factor({})", "bs({},3)"]),
            inner,
        )
    ),
    max_leaves=6,
)


@given(st.text(max_size=30) | st.lists(WORDS, max_size=12).map(" ".join) | TREES | TREES)
def test_any_text_gives_a_design_of_full_rank_or_a_clear_error(text):
    try:
        formula = parse(f"~ {text}")
        assert parse(formula.text) == formula
        if set(formula.names) <= set(VARIABLES):
            design, values = matrix(formula.text)
            Regression("phi", Link("logit"), formula, VARIABLES, CELLS)
            assert np.linalg.matrix_rank(values @ design.unscale) == len(design.columns)
    except pop.InputError:
        pass


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("~ I(a == 'M')", "I(a=='M')", VARIABLES["a"].values),
        ('~ I("F" != a)', "I('F'!=a)", VARIABLES["a"].values),
        ("~ I(x > 20)", "I(x>20)", MASS > 20),
        ("~ I(2 * x <= 30 + 10)", "I(2*x<=30+10)", MASS <= 20),
        ("~ I(time >= 2)", "I(time>=2)", np.array([0, 1, 1])),
        ("~ I((time < 2) * x)", "I((time<2)*x)", MASS * [1, 0, 0]),
    ],
)
def test_a_comparison_is_one_where_it_holds(text, name, expected):
    design, values = matrix(text)
    assert design.columns == ["Intercept", name]
    np.testing.assert_array_equal(values[:, 1], np.broadcast_to(expected, (40, 3)).ravel())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("~ I(a == 'f')", "never 'f'. Choose from: F, M"),
        ("~ I(x == '20')", "Leave out the quotes"),
        ("~ I(a > 1)", "as in I.a == 'F'."),
        ("~ I(a > 'F')", "only be set against a variable"),
        ("~ I(x + 'F')", "only be set against a variable"),
        ("~ I(a = 'F')", "Write =="),
        ("~ x > 2", "inside I"),
        ("~ a * offset(x)", "cannot be in an interaction"),
        ("~ log(offset(x))", "cannot be used inside"),
        ("~ offset(a)", "is a factor"),
        ("~ offset(x) - 1", "has no term"),
    ],
)
def test_a_faulty_comparison_or_offset_is_refused(text, words):
    with pytest.raises(pop.InputError, match=words):
        matrix(text)


def test_offsets_are_added_with_no_coefficient():
    regression = Regression("rate", Link("log"), parse("~ a + offset(log(x)) + offset(wet)"), VARIABLES, CELLS)
    assert regression.design.columns == ["Intercept", "aM"]
    found = linear(regression.predictor(VARIABLES), Coefficients(np.array([0.5, 2.0])))
    np.testing.assert_allclose(found, 0.5 + 2 * VARIABLES["a"].values + np.log(MASS) + VARIABLES["wet"].values)
