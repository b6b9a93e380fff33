"""Data that would give a wrong model without a word."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fisher.arrays import check_aligned
from fisher.formula.design import build_design
from fisher.tables import read_table

FIELD = Path(__file__).parents[1] / "fixtures" / "field"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["rownames", "Unnamed: 0", "X", "...1", "index", "Row No"])
def test_row_numbers_with_gaps(name):
    frame = read_table(FIELD / "rownames.csv").rename(columns={"rownames": name})
    with pytest.raises(ValueError, match="looks like an ID or a row number"):
        build_design("y ~ .", frame)
    assert build_design(f"y ~ . + `{name}`", frame).terms == ["Intercept", name, "x"]


def test_a_rising_column_of_another_name_only_gets_a_warning():
    frame = read_table(FIELD / "rownames.csv").rename(columns={"rownames": "day"})
    with pytest.warns(UserWarning, match="'day' rises in every row"):
        build_design("y ~ .", frame)
    build_design("y ~ .", frame.sort_values("x").rename(columns={"day": "index"}))


@pytest.mark.parametrize(
    "spell",
    [
        lambda wait: wait,
        pd.to_timedelta,
        lambda wait: pd.to_timedelta(wait).astype("duration[s][pyarrow]"),
        lambda wait: pd.to_timedelta(wait).map(pd.Timedelta.isoformat),
        lambda wait: wait.str.replace(" days", "00:30:00"),
        lambda wait: wait.str.replace(" days", " Weeks"),
    ],
)
@pytest.mark.parametrize("terms", [".", "wait"])
def test_durations(spell, terms):
    frame = read_table(FIELD / "duration.csv")
    frame["wait"] = spell(frame.wait)
    with pytest.raises(ValueError, match="'wait' holds durations"):
        build_design(f"y ~ {terms}", frame)
    assert len(build_design("y ~ C(wait)", frame).terms) == frame.wait.nunique()


def test_numbers_with_a_unit():
    frame = read_table(FIELD / "duration.csv")
    build_design("y ~ wait", frame[frame.wait.isin(["1 days", "5 days", "7 days"])])
    with pytest.warns(UserWarning, match="numbers with a unit"):
        build_design("y ~ .", frame.assign(wait=frame.wait.str.replace("days", "kg")))


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_negative_numbers_as_accountants_write_them(negative):
    cells = [negative.format(-k) if k < 0 else str(k) for k in range(-8, 2)]
    with pytest.raises(ValueError, match="'x' has negative numbers as accountants write them"):
        build_design("y ~ x", pd.DataFrame({"y": [0, 1] * 10, "x": cells * 2}))


@pytest.mark.parametrize("terms", ["g", "(1 | g)"])
@pytest.mark.parametrize("other", ["Ltd.", "Ｌｔｄ", "LTD"])
def test_labels_that_are_nearly_one(terms, other):
    frame = pd.DataFrame({"y": [0, 1] * 6, "g": ["Ltd", other, "plc"] * 4})
    with pytest.warns(UserWarning, match=f"kept apart: .*{other}"):
        build_design(f"y ~ {terms}", frame)


def test_the_column_that_removed_a_class_is_named():
    with pytest.raises(ValueError, match=r"another value lack a value in 'wage'\.$"):
        build_design("y ~ .", read_table(FIELD / "one_class_left.csv"))


def test_a_region_called_na():
    with pytest.warns(UserWarning, match="'NA' in column 'region' .* 48 row.*--not-missing NA"):
        assert build_design("y ~ .", read_table(FIELD / "region_na.csv")).rows_dropped == 48
    read_table(FIELD / "region_na.csv", missing="NA")
    design = build_design("y ~ .", read_table(FIELD / "region_na.csv", not_missing="NA"))
    assert (design.rows_used, design.terms[-1]) == (120, "region[T.NA]")


def test_na_is_kept_only_among_text_and_where_asked(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("x,region,sex,only\nNA,NA,NA,NA\n2,Asia,male,NA\n")
    assert list(read_table(path).iloc[0].isna()) == [True] * 4
    assert list(read_table(path, not_missing="NA").iloc[0].isna()) == [True, False, False, False]
    assert list(read_table(path, not_missing="Region=NA").iloc[0].isna()) == [1, 0, 1, 1]
    path.write_text('"x","region"\n1.5,"NA"\n2,"Asia"\n')
    with pytest.warns(UserWarning, match="'NA' in column 'region'"):
        read_table(path)
    path.write_text("region\n" + "NA\n" * 400 + "EU\n")
    assert read_table(path, not_missing="NA").region.value_counts()["NA"] == 400


def test_indexes_that_disagree():
    X = pd.DataFrame({"x": [3.0, 1, 2]}, index=["a", "b", "b"])
    y = pd.Series([1, 0, 1], X.index)
    check_aligned(X=X, y=y, offset=None, weights=[1, 2, 3], trials=np.ones(3))
    with pytest.raises(ValueError, match="X and y have the same index labels in different orders"):
        check_aligned(X=X.sort_values("x"), y=y)
    with pytest.warns(UserWarning, match="y and weights have different indexes"):
        check_aligned(X=X.to_numpy(), y=y, weights=y.reset_index(drop=True))
