import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import quiet

import pccdsl
from pccdsl._arguments import numbers_in
from pccdsl._expand.expander import Expander


def value(expression, extra=""):
    return [float(each) for each in pccdsl.compile(f"numcat(3) {extra} expr({expression})").expand().values()]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2 + 2^-1", [-3.5] * 3),
        ("!0^2 + (1 < 2 & 2 ~= 2 | 3 = 3)", [2] * 3),
        ("(<k>=2) + 2*(<k>>=2) + 4*(1<<k>)", [0, 7, 6]),
        ("{K-k} + <pick(<k>, 10(5)20)>", [12, 16, 20]),
        ("{sum(j, 2, {k}, {j}*{prod(i, 1, {j}, 2)})}", [0, 8, 32]),
        ("{cond({k} > 1, {pick({k}-1, 5,6)}, _pi)}", [3.141592653589793, 5, 6]),
        ("2 − 1 /* c */ + ///\n 1 // d\n * 3", [4] * 3),
        ("round(-2.5) + mod(-1, 3)", [0] * 3),
    ],
)
def test_expansion(expression, expected):
    assert value(expression) == approx(expected)


def test_let_names_are_single_operands():
    assert value("2*{b} + {S({a})}", "let(a = {k} + 1 | b = ({a} > 2 | 0) | S(x) = -{x}^2 | unused = {nothing})") == [
        -4,
        -7,
        -14,
    ]


@pytest.mark.parametrize(
    ("expression", "definitions"),
    [("{pick(1, {S(2)} 9)}", "S(i) = {i}*{k}"), ("{S(2*{k})}", "S(K) = {pick(1, {K} 9)}")],
)
def test_a_list_that_holds_k_by_way_of_let_differs_between_categories(expression, definitions):
    assert value(expression, f"let({definitions})") == [2, 4, 6]


def test_a_sum_of_constants_decides_with_its_whole_value():
    assert value("{sum(i, 1, {sum(j, 1, 2, 0.5)}, {k})}") == [1, 2, 3]
    model = pccdsl.compile(
        "numcat(2) outcome(y) params(a:) expr(exp({a}*{k}*{cond({sum(j, 1, 3, {j})} == 6, x, absent)}))"
    )
    assert model._compiled.problem({"y": [1, 2, 2], "x": [1, 2, 3]}).sample.nobs == 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2 3", [1, 2, 3]),
        ("5/3", [5, 4, 3]),
        ("0(0.1)0.3", [0, 0.1, 0.2, 0.3]),
        ("1[2]6", [1, 3, 5]),
        ("10 20 to 40", [10, 20, 30, 40]),
        ("-1 -2:-4 9", [-1, -2, -3, -4, 9]),
    ],
)
def test_numlists(text, expected):
    assert numbers_in(text, "") == expected


def test_a_dash_in_a_numlist_is_no_range():
    with pytest.warns(pccdsl.Caution, match="two numbers, 7 and -9; for a range, write 7/9"):
        assert numbers_in("1 7-9", "") == [1, 7, -9]
    assert numbers_in("1,-2 1(-1)-1 0/-1", "") == [1, -2, 1, 0, -1, 0, -1]


def test_awkward_names_are_ordinary():
    model = pccdsl.compile(
        "numcat(2) params(E: | lambda: | x: | größe:) expr({E}*I + {lambda}*lambda "
        "+ {x}*x + k*in + {größe}*`age at death`)"
    )
    assert {str(each) for each in model.expand()[1].atoms(sympy.Symbol)} == {
        "E",
        "I",
        "lambda",
        "`lambda`",
        "x",
        "`x`",
        "k",
        "in",
        "größe",
        "`age at death`",
    }


def test_doubling_definitions_are_refused_not_expanded():
    doublings = " | ".join(f"a{n + 1} = sin({{a{n}}}) + cos({{a{n}}})" for n in range(60))
    with pytest.raises(pccdsl.ModelError, match="limit of 10,000,000"):
        pccdsl.compile(f"numcat(2) let(a0 = x | {doublings}) expr({{a60}})")


def test_a_sum_of_long_sums_is_refused_after_a_few_of_its_terms(monkeypatch):
    sizes, grow = [], Expander._grow
    monkeypatch.setattr(Expander, "_grow", lambda self, *arguments: sizes.append(1) or grow(self, *arguments))
    with pytest.raises(pccdsl.ModelError, match="limit of 10,000,000"):
        pccdsl.compile("params(a:) loglik({a}*{sum(i, 1, 4000, {sum(j, 1, 4000, {i}*{j}*x)})})")
    assert len(sizes) < 200_000


def test_nesting_just_within_the_limit():
    assert "sin" in pccdsl.compile("numcat(2) expr(" + "1 + 2*sin(" * 198 + "x" + ")" * 199).to_latex()


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([*"()[]/:, ", "1", "-2", ".5", "1e308", "1e-320", "0", " to ", "{K}", "9e9"]), max_size=8)
)
def test_any_numlist_gives_numbers_or_one_of_our_errors(pieces):
    try:
        with quiet():
            assert 0 < len(numbers_in("".join(pieces), "")) <= 20_000
    except pccdsl.ModelError as error:
        assert "^" in str(error)
