import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from tests.model.families.cases import case


def write(problem, name="rows.csv", **columns):
    table = {"x": problem.X[:, 0], "y": problem.X[:, 1], "z": problem.y} | problem.rows | columns
    pd.DataFrame(table).to_csv(name, index=False)
    return f"{name} --coords x y --value z"


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("binomial", "--trials trials"),
        ("tweedie", "--exposure exposure"),
        ("censored gamma", "--exposure exposure --censored censored"),
        ("student_t", ""),
        ("beta", ""),
    ],
)
def test_the_same_as_the_library(run, name, flags):
    problem = case(name)
    found = json.loads(
        run(f"fit {write(problem)} --family {problem.family} {flags} --json -o m").out
    )
    model = problem.fitted()
    assert found["family"] == problem.family
    assert found["log_likelihood"] == pytest.approx(model.log_likelihood_)
    assert found["family_parameters"] == pytest.approx(model.family_parameters_, rel=1e-3)
    for new in (False, True):
        run(f"predict m --at rows.csv --threshold 0.4 {'--include-nugget' * new} -o out.csv")
        out, model = pd.read_csv("out.csv"), mralp.load("m")
        assert_allclose(
            [out["mean"], out["std"]], model.predict(problem.X, True, include_nugget=new)
        )
        assert_allclose(out.probability, model.predict_exceedance(problem.X, 0.4, new))


@pytest.mark.slow
def test_validate_and_fixed_parameters(run):
    rows = write(case("negative_binomial"))
    line = f"validate {rows} --family negative_binomial --family-parameters shape=3 --fixed shape"
    found = json.loads(run(f"{line} --exposure exposure --json").out)
    assert found["family_parameters"] == {"shape": 3}
    assert 0.9 < found["blocked"]["coverage"] <= 1
    assert 0.9 < found["map_gaps"]["coverage"] <= 1
    assert "brier" in run(f"validate {write(case('binary'))} --family binomial --auto").out


@pytest.mark.parametrize(
    ("below", "above", "mark"), [("<", ">", "."), ("≤ ", ">= ", ","), ("＜", "＞", ".")]
)
def test_limits_in_a_table(run, below, above, mark):
    problem = case("censored gaussian")
    values, sides = np.round(np.exp(problem.y), 4), problem.rows["censored"]
    cells = [
        f"{['', above, below][side]}{value:.4f}".replace(".", mark)
        for value, side in zip(values, sides, strict=True)
    ]
    cells[2] = ""
    rows = write(problem, z=cells) + f" --transform log --decimal {mark}".replace(
        " --decimal ,", ""
    )
    assert "add --censored" in run(f"fit {rows}", status=2).err
    printed, kept = run(f"fit {rows} --censored --json"), np.arange(80) != 2
    assert f"{(sides[kept] < 0).sum()} value(s) are below their limits" in printed.err
    model = mralp.GaussianProcess(transform="log").fit(
        problem.X[kept], values[kept], censored=sides[kept]
    )
    assert json.loads(printed.out)["log_likelihood"] == pytest.approx(model.log_likelihood_)


def test_errors_name_lines_and_flags(run):
    problem = case("poisson")
    rows = write(problem, z=np.where(np.arange(80) == 4, 0.5, problem.y))
    error = run(f"fit {rows} --family poisson", status=2).err
    assert "--family poisson needs whole counts" in error
    assert "rows.csv, line 6" in error
    assert "--family binomial" in run(f"fit {rows} --trials exposure", status=2).err
    assert "Leave out --log" in run(f"fit {rows} --family gamma --log", status=2).err
    rows = write(problem, z=["<LOD", *problem.y[1:]])
    assert (
        "line 2, column 'z': '<LOD' does not give its limit"
        in run(f"fit {rows} --censored", status=2).err
    )
