import numpy as np
import pandas as pd
import pytest

from mralp.cli import main


def surface(east, north):
    """No two of its mirror images are alike."""
    return 2 + (east - 500_000) / 800 + np.sin((north - 4_000_000) / 170)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that has survey.csv, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    east, north = 500_000 + 1000 * rng.random(120), 4_000_000 + 600 * rng.random(120)
    zinc = surface(east, north) + 0.02 * rng.standard_normal(120)
    table = {
        "east": east,
        "north": north,
        "zinc": zinc,
        "dose": np.exp(zinc),
        "soil": rng.random(120),
    }
    pd.DataFrame(table).to_csv("survey.csv", index=False)

    def run(line, status=0):
        found, printed = main(line.split()), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def model(run):
    """The file of that name: a model of survey.csv in UTM, with nothing to estimate."""
    kernel = "--variance 1 --length-scale 300 --nugget 0.01 --fixed variance length_scale nugget"
    run(f"fit survey.csv --coords east north --value zinc --crs EPSG:32633 {kernel} -o model")
