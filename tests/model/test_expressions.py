import numpy as np
import pytest
import sympy
from pytest import approx

import kfstream
from kfstream.loading import compile_model


def with_sensor(expression, **more):
    return {
        "states": ["x", "y"],
        "initial": {"x": [0.3, 0.7], "P": 1},
        "dynamics": {"A": np.zeros((2, 2)), "Q": 1},
        "sensors": {"s": {"h": [expression], "R": 1}},
    } | more


def evaluated(expression, x=(0.3, 0.7), **more):
    model = compile_model(with_sensor(expression, **more))
    value, jacobian, _ = model.code.evaluate(1, x, model.inputs, model.default_prior.params)
    return value[0], jacobian[0]


@pytest.mark.parametrize(
    "expression",
    [
        f"{name}(x*y)"
        for name in (
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "tanh",
            "exp",
            "log",
            "sqrt",
        )
    ]
    + [
        "abs(x - y)",
        "sign(x - y)*x",
        "atan2(x, -y)",
        "hypot(x, 2*y)",
        "min(x, y, 1)",
        "max(x, y)",
        "max(0, -x)",
    ]
    + [
        "x**y",
        "2**x",
        "x**-2.5",
        "(-x)**3",
        "x/y/3",
        "x - y - 1",
        "-x**2",
        "2**3**x",
        "x*-y",
        "pi*(x + y)**7",
    ],
)
def test_values_and_derivatives_match_sympy(expression):
    x, y = sympy.symbols("x y", real=True)
    names = {
        "x": x,
        "y": y,
        "min": sympy.Min,
        "max": sympy.Max,
        "hypot": lambda a, b: sympy.sqrt(a * a + b * b),
    }
    reference, point = sympy.parse_expr(expression, names), {x: 0.3, y: 0.7}
    value, slopes = evaluated(expression)
    assert value == approx(float(reference.subs(point)), rel=1e-13)
    assert slopes == approx([float(reference.diff(state).subs(point)) for state in (x, y)], rel=1e-12)


def test_any_identifier_is_a_name_and_a_caret_is_a_power():
    params = {"E": 1, "I": 2, "N": 3, "S": 4, "gamma": 5, "lambda": 6, "sin": 7, "\u03b8": 8}
    assert evaluated("E + I*N + S^2 + gamma*lambda + sin*sin(0) + \u03b8", params=params)[0] == 61


@pytest.mark.parametrize("name", ["x\u0307", "\u0917\u0924\u093f"])
def test_a_name_may_hold_combining_marks(name):
    assert evaluated(f"2*{name}+twice", params={name: 3}, let={"twice": f"{name}*2"})[0] == 12


def test_let_names_may_come_in_any_order_and_cost_nothing_to_share():
    let = {f"a{i}": f"sin(a{i + 1}) + a{i + 1}" for i in range(500)} | {"a500": "x*y"}
    assert evaluated("a0", let=let)[0] == approx(np.pi)


def test_quadratic_drag_has_its_slope_at_rest():
    assert evaluated("x*hypot(x, y) + y*sqrt(x**2 + y**2)", x=(0, 0))[1].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("expression", "kind"), [("2*(x - y)/3 + 1", "kf"), ("x*y", "ekf"), ("sign(x)", "ekf"), ("1/x", "ekf")]
)
def test_linearity_picks_the_filter(expression, kind):
    assert kfstream.load_model(with_sensor(expression)).filter == kind


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("__import__('os').getcwd()", "unknown function '__import__'"),
        ("x.real", "expected an operator"),
        ("x if y else 1", "expected an operator"),
        ("2x", "expected an operator"),
        ("{x}", "expected a number or a name"),
        ("", "found the end"),
        ("sin(x", r"expected '\)'"),
        ("sine(x)", "did you mean 'sin"),
        ("atan2(x)", "takes 2"),
        ("X", "did you mean 'x'"),
        ("dt", "only in discrete dynamics"),
        ("9**9**9", "not a finite number"),
        ("1e999", "too large"),
        ("x/0", "divides by zero"),
        ("(" * 4000 + "x" + ")" * 4000, "nested deeper"),
        ("-" * 4000 + "x", "nested deeper"),
        ("x+" * 6000 + "x", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_text_outside_the_grammar_is_refused(expression, cause):
    with pytest.raises(kfstream.ModelError, match=rf"sensors\.s.*{cause}"):
        kfstream.load_model(with_sensor(expression))
