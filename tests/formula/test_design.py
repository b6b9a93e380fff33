"""The coding of formulas, against formulaic's own evaluation and against algebra."""

import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fisher.formula.coding.coding import Coding
from fisher.formula.design import build_design


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 80
    return pd.DataFrame(
        {
            "y": rng.integers(2, size=n),
            "x": rng.lognormal(size=n),
            "z": rng.normal(5, 3, n),
            "k": rng.choice([2, 10, 33], n),
            "g": rng.choice(["a", "b", "c"], n),
            "h": rng.choice(["u", "v"], n),
        }
    )


def raw(formula, frame, **options):
    return build_design(formula, frame, standardize=False, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        ".",
        ". - k - 1",
        "0 + g + h",
        "g * h * x",
        "g:h",
        "x:g",
        "g / x",
        "g + x %in% g",
        "(x + z + g)^2 - x:z",
        "(. - k)**2",
        "C(k) * z",
        "log(x) + np.exp(z / 10) + I(x * z - 1)",
        "center(x):scale(z)",
        "poly(x, 3) * h",
        "bs(z, df=6) + bs(x, knots=[1, 2], degree=2)",
        "C(g, Treatment('b')) + C(k, levels=[33, 2, 10])",
    ],
)
def test_matrix_and_names_match_formulaic(frame, terms):
    expected = formulaic.model_matrix(f"y ~ {terms}", frame).rhs
    design = raw(f"y ~ {terms}", frame)
    assert design.terms == list(expected.columns)
    assert_allclose(design.X, expected.to_numpy(float), rtol=1e-12, atol=1e-13)

    # New rows get the coding of the old, also after a trip through JSON.
    coding = Coding.from_json(design.coding.to_json())
    again = coding.matrix(coding.select(frame[:3]))
    assert_array_equal(again, design.X[:3])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda f: f.x**2),
        ("I(-x^2 + 1)", lambda f: 1 - f.x**2),
        ("{x / 2}", lambda f: f.x / 2),
        ("I(scale(z)^2)", lambda f: ((f.z - f.z.mean()) / f.z.std()) ** 2),
        ("I(x > 1 & z < 5 | !(k == 2))", lambda f: (f.x > 1) & (f.z < 5) | (f.k != 2)),
        ('I(g != "b")', lambda f: f.g != "b"),
        ("factor(h)", lambda f: f.h == "v"),
        ('relevel(as.factor(h), ref = "v")', lambda f: f.h == "u"),
        ("poly(x, 2, raw = T)", lambda f: np.c_[f.x, f.x**2]),
        ("(z > 5)", lambda f: f.z > 5),
        ("((z > 5) + x)^2 - (z > 5)", lambda f: np.c_[f.x, (f.z > 5) * f.x]),
        ("I(z > 2 and z < 6 || k == 2)", lambda f: (f.z > 2) & (f.z < 6) | (f.k == 2)),
        ('I(g %in% c("a", “c”))', lambda f: f.g != "b"),
        ("I(k %in% c(2, 33))", lambda f: f.k != 10),
        ("log(x, base = 3)", lambda f: np.log(f.x) / np.log(3)),
        ("np.power(x, 3) + np.square(z)", lambda f: np.c_[f.x**3, f.z**2]),
        (
            "pmax(z - 5, 0) + np.minimum(x, 1)",
            lambda f: np.c_[(f.z - 5).clip(0), f.x.clip(None, 1)],
        ),
        ("ifelse(z > 0, log(z), -1)", lambda f: np.log(f.z.where(f.z > 0)).fillna(-1)),
        ("floor(z) + round(x)", lambda f: np.c_[f.z // 1, f.x.round()]),
        ("sin(2 * pi * z)", lambda f: np.sin(2 * np.pi * f.z)),
        ("I((z - mean(z)) / sd(z))", lambda f: (f.z - f.z.mean()) / f.z.std()),
        ("I(x > median(x))", lambda f: f.x > f.x.median()),
        ("cut(k, breaks = c(-Inf, 2, 10, Inf))", lambda f: np.c_[f.k == 10, f.k == 33]),
    ],
)
def test_habits_from_r(frame, term, expected):
    columns = np.asarray(expected(frame), float).reshape(len(frame), -1)
    design = raw(f"y ~ {term}", frame)
    assert_allclose(design.X[:, 1:], columns, rtol=1e-13)
    coding = Coding.from_json(design.coding.to_json())
    assert_array_equal(coding.matrix(coding.select(frame[:1])), design.X[:1])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + z + I(1e6 * x - z)", r"are collinear: 'I\(1e6 \* x - z\)'$"),
        (". + C(k)", r"are collinear: 'C\(k\)\[T.33\]'$"),
        ("0 + g + I(x / x)", r"are collinear: 'I\(x / x\)'$"),
        ("C(x) + z", r"more terms \(81\) than rows \(80\)"),
    ],
)
def test_collinear_terms_are_named(frame, terms, message):
    with pytest.warns(UserWarning, match=message):
        raw(f"y ~ {terms}", frame)


@pytest.mark.filterwarnings("error")
def test_a_year_and_its_square_are_not_collinear(frame):
    raw("y ~ z + I(z^2)", frame.assign(z=frame.z + 2000))


def test_natural_spline_matches_formulaic_beyond_the_range(frame):
    expected = formulaic.model_matrix("0 + cr(z, knots=[3, 5, 7])", frame).model_spec
    coding = raw("y ~ 0 + ns(z, knots=c(3, 5, 7))", frame).coding
    new = pd.DataFrame({"z": np.linspace(-20, 30, 41)})
    assert_allclose(coding.matrix(new), expected.get_model_matrix(new).iloc[:, 1:], atol=1e-12)


def test_b_spline_warns_beyond_the_range(frame):
    with pytest.warns(UserWarning, match="extrapolated in 1 row"):
        raw("y ~ bs(z, 4)", frame).coding.matrix(pd.DataFrame({"z": [5.0, 99.0]}))


@pytest.mark.parametrize("intercept", ["1", "0"])
def test_standardising_changes_only_the_basis(frame, intercept):
    formula = f"y ~ {intercept} + x * g + z"
    design = build_design(formula, frame)
    assert_allclose(raw(formula, frame).X @ design.to_original, design.X, atol=1e-13)
    assert_allclose((design.X**2).mean(axis=0), 1, rtol=1e-13)
    if intercept == "1":
        assert_allclose(design.X[:, 1:].mean(axis=0), 0, atol=1e-14)
    assert_allclose(build_design(formula, frame.assign(x=frame.x * 1e6)).X, design.X, atol=1e-13)


def test_constant_column_is_named_and_stays_finite(frame):
    with pytest.warns(UserWarning, match="same in every row: 'c'"):
        design = build_design("y ~ c + x", frame.assign(c=0.1))
    assert_array_equal(design.X[:, 1], 0)
    assert np.isfinite(design.to_original).all()


def test_rows_are_dropped_only_for_columns_in_use(frame):
    frame.loc[[1, 2], "x"] = np.nan
    frame.loc[[2, 3], "g"] = None
    frame.loc[10:, "z"] = np.nan
    before = frame.copy()
    design = raw("y ~ . - z", frame)
    assert (design.rows_used, design.rows_dropped, design.missing) == (77, 3, {"x": 2, "g": 2})
    assert_array_equal(design.y, frame.y.drop([1, 2, 3]))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("values", "success", "label"),
    [
        ([1, 0, 1], None, "1"),
        ([True, False, True], None, "TRUE"),
        (["Yes", "NO", " yes"], None, "yes"),
        (["true", "False", "true"], None, "true"),
        (["Y", "no", "Y"], None, "Y"),
        (["yes", "no", "yes"], True, "yes"),
        (["dead", "alive", "dead"], "Dead", "dead"),
        ([2.0, 1.0, 2.0], "2", "2"),
        ([0, 1, 0], 0, "0"),
    ],
)
def test_response_codings(values, success, label):
    design = raw("y ~ 1", pd.DataFrame({"y": values}), success=success)
    assert (list(design.y), design.success) == ([1, 0, 1], label)


def test_response_can_be_a_comparison(frame):
    assert_array_equal(raw("g == 'b' ~ x", frame).y, frame.g == "b")
    assert "z" not in raw("I(z > 5) ~ .", frame).terms


def test_typography_makes_no_new_level(frame):
    clean = frame.assign(g=frame.g.replace("b", "St John's - north"))
    typeset = clean.copy()
    typeset.loc[::2, "g"] = typeset.g.replace("St John's - north", "St\u00a0John’s  – north")
    design = raw("y ~ g", typeset)
    assert design.terms == raw("y ~ g", clean).terms
    assert_array_equal(design.X, raw("y ~ g", clean).X)
    assert_array_equal(design.coding.matrix(design.coding.select(typeset[::2])), design.X[::2])


def test_levels_in_two_letter_cases_are_pointed_out(frame):
    frame.loc[0, "g"] = "A"
    with pytest.warns(UserWarning, match="only in letter case.*'A', 'a'"):
        assert len(raw("y ~ C(g)", frame).terms) == 4


def test_pandas_types(frame):
    typed = frame.assign(
        g=pd.Categorical(frame.g, ["c", "unused", "a", "b"]),
        k=frame.k.astype("Int64").mask(frame.index == 0),
        h=(frame.h == "v").astype("boolean"),
        x=frame.x.astype(object),
    ).set_axis([7] * len(frame))
    design = raw("y ~ g + k + h + x", typed)
    assert design.terms == ["Intercept", "g[T.a]", "g[T.b]", "k", "h", "x"]
    expected = np.c_[frame.g == "a", frame.g == "b", frame.k, frame.h == "v", frame.x]
    assert_array_equal(design.X[:, 1:], expected[1:])


@pytest.mark.filterwarnings("ignore:only the prior")
def test_names_and_cells_are_never_evaluated(frame, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    names = [code, "{" + code + "}", "a`b", "log", "x:z", "âge (ans)", "1", "class"]
    odd = pd.DataFrame({name: frame.x + k for k, name in enumerate(names)})
    odd = odd.assign(y=frame.y, g=frame.h.replace("v", code.replace("open", "zip")))
    design = raw("y ~ .", odd)
    assert design.terms[1:-1] == names
    assert_array_equal(design.X[:, 1:-1], odd[names])
    assert_allclose(raw("y ~ log(`âge (ans)`)", odd).X[:, 1], np.log(frame.x + 5))
    for formula in (f"y ~ {code}", f"y ~ I({code})", f"{code} ~ log", f"y ~ C(g, {code})"):
        with pytest.raises(ValueError, match=r"not a function|must be a number"):
            raw(formula, odd)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "one ~"),
        ("y ~ x z", "operator"),
        ("y ~ x +", "cannot read"),
        ("y ~ (x + z", "never closed"),
        ("y ~ log(x", "never closed"),
        ("y ~ 0", "no terms"),
        ("y ~ x + y", "also among the predictors"),
        ("y ~ 2:x", r"inside I\(\)"),
        ("y ~ . - wieght", "no column 'wieght'. Did you mean 'weight'"),
        ("y ~ blood pressure", "Did you mean 'blood pressure'.*backticks"),
        ("y ~ log(k - 2)", r"not a finite number in row \d+, where 'k' is '2'"),
        ("y ~ log(g)", "should hold numbers"),
        ("y ~ poly(k, 3)", "less than the number of different values"),
        ("y ~ poly(x, 1e9)", "from 1 to 20"),
        ("y ~ C(g, ref='d')", "no level 'd'"),
        ("y ~ C(g, Sum)", "other contrasts are not supported"),
        ("y ~ C(g, ref=b)", "quoted text"),
        ("y ~ x + x^2", r"inside I\(\)"),
        ("y ~ log(x)**2", r"inside I\(\)"),
        ("y ~ 1/x", r"inside I\(\)"),
        ("y ~ x/100", r"inside I\(\)"),
        ("y ~ log(x, bass=2)", "no option 'bass'"),
        ("y ~ pmin(x)", "takes 2 argument"),
        ("y ~ cut(x, c(1, 1, 9))", "list of different breaks"),
        ("y ~ cut(k, c(2, 10, 40))", r"2 in row \d+ is not in \(2,40\]"),
        pytest.param(f"y ~ I({' + '.join('x' * 300)})", "over 100 operations", id="deep"),
        ("h[u] ~ x", "--success"),
        ("y ~ .^30", "expands to more than"),
        ("y ~ C(x):C(z)", "columns; the limit is 5,000"),
        ("y ~ stray", "'stray' should hold numbers, but has 'approx 3' in row 17"),
        ("y ~ commas", "decimal mark is unclear"),
        ("y ~ day", "dates"),
        ("y ~ name", "like an ID"),
        ("y ~ . - stray - commas - day - name", "'id' looks like an ID"),
        ("g ~ x", "must have two values, but has 3"),
        ("h ~ x", "--success"),
        ("I(x > 0) ~ z", "in every row"),
    ],
)
def test_mistakes_are_explained(frame, formula, message):
    frame["id"] = frame.index * 7
    frame["name"] = "P" + frame["id"].astype(str)
    frame["stray"] = frame.x.astype(str).mask(frame.index == 17, "approx 3")
    frame["commas"] = "1,234"
    frame["day"] = pd.to_datetime(frame.k, unit="D")
    frame["weight"] = frame["blood pressure"] = frame.x
    with pytest.raises(ValueError, match=message):
        raw(formula, frame)


def test_a_column_like_an_id_can_be_asked_for(frame):
    assert "id" in raw("y ~ . + id", frame.assign(id=frame.index)).terms


@pytest.mark.slow
def test_design_loads_no_compiler():
    program = "import sys, fisher.formula.design; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
