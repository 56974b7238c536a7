import re
import subprocess
import sys

import pytest
from matplotlib.image import imread

from mralp.cli import demo, main


@pytest.mark.slow
def test_the_demo_fits_scores_and_draws(tmp_path, capsys):
    height = demo._elevation()[1]
    assert height.size == 39_600
    assert main(["demo", "-o", str(tmp_path / "map.png")]) == 0
    rmse = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("rmse"))
    assert float(rmse.split()[1]) < height.std() / 3
    assert imread(tmp_path / "map.png").std() > 0.1


def test_a_missing_folder_is_found_before_the_fit(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "absent" / "map.png")]) == 2
    assert "does not exist" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mralp", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize("command", ["fit", "predict", "validate"])
def test_help_fits_on_a_screen_and_names_every_option(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    texts = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            main([command, flag])
        texts.append(capsys.readouterr().out)
    brief, whole = texts
    assert brief.count("\n") <= 45 < whole.count("\n")
    assert set(re.findall(r"--[\w-]+", whole)) - set(re.findall(r"--[\w-]+", brief)) == {"--layer"}
