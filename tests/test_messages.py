"""Errors and warnings say what to do as data, which each interface words."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mralp
from mralp._messages import Argument, InputError, Problem, Row, Text, joined
from mralp.cli import main
from mralp.cli.wording import for_file, in_flags
from tests.support import wavy

PROBLEM = Problem(
    Text("'family=\"a\" {0}' in ", Row(4), " is odd."),
    Text("Try ", joined(" or ", [Argument("stationary", False), Argument("nugget", 0.1234)]), "."),
    [4],
)


def test_each_interface_has_its_own_words_and_leaves_the_users_alone():
    assert PROBLEM == "'family=\"a\" {0}' in row 4 is odd. Try stationary=False or nugget=0.12."
    placed = PROBLEM.worded(partial(for_file, lambda row: f"line {row + 2}", False))
    assert (
        in_flags(placed)
        == "'family=\"a\" {0}' in line 6 is odd. Try --non-stationary or --nugget 0.12."
    )
    assert placed.rows == (4,)


def test_an_error_keeps_its_remedy_through_a_pickle():
    with pytest.raises(InputError) as caught:
        mralp.GaussianProcess(family="gamma").fit(wavy(20)[0], np.arange(20.0))
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == str(caught.value)
    assert list(error.remedy.mentions()) == [
        Argument("family", name) for name in ("tweedie", "delta_gamma")
    ]
    assert Row(0) in error.cause.mentions()


@pytest.mark.parametrize(
    ("values", "options", "advice"),
    [
        (np.ones(30), "", "their names to --fixed"),
        (np.arange(30.0), "--anisotropy zonal", "--anisotropy zonal needs --lonlat"),
        (np.arange(30.0), "--dip 3 --anisotropy axes", "--anisotropy dipping"),
        (np.arange(30) / 7, "--family poisson", "with --trials or --exposure"),
        (np.arange(30.0), "--family gamma", "line 2"),
        (np.arange(30.0), "--family poisson --non-stationary", "--non-stationary does not go"),
        (np.arange(30.0), "--family poisson --family-parameters df=3", "--family poisson has no"),
    ],
)
def test_the_command_line_advises_flags_and_no_arguments(values, options, advice, tmp_path, capsys):
    pd.DataFrame(wavy(30)[0], columns=["a", "b"]).assign(z=values).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert main(["fit", str(tmp_path / "t.csv"), *f"--coords a b --value z {options}".split()]) == 2
    said = capsys.readouterr().err
    assert advice in said
    assert "=" not in said
