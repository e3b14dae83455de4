"""What a type checker sees of a user's script."""

import re
from pathlib import Path

from mypy import api

import jaxroy as jr

SCRIPT = """
import jaxroy as jr

model = jr.roy("survey.csv", "y ~ x", "d ~ x + z")
fit = jr.sample(model, seed=1)
reveal_type(fit)
reveal_type(fit.converged)
reveal_type(model.survey.robust)
reveal_type(model.survey.weights)
jr.sample(model, chains="four")
jr.twfe("panel.csv", "y ~ 1", unit="id")
jr.summary(model)
jr.sampel
"""


def test_mypy_knows_the_public_names_and_finds_a_users_mistakes(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])  # for the project's settings, and the cache that linting has filled
    script = tmp_path / "script.py"
    script.write_text(SCRIPT + "".join(f"reveal_type(jr.{name})\n" for name in jr.__all__))
    printed = api.run([str(script)])[0]
    revealed = re.findall(r'Revealed type is "(.*)"', printed)
    assert revealed[0].endswith(".Fit") and revealed[1].endswith("bool") and revealed[2].endswith("bool")
    assert "ndarray" in revealed[3] and len(revealed) == 4 + len(jr.__all__) and "Any" not in revealed
    errors = re.findall(r"script.py:(\d+): error: .*\[([a-z-]+)\]", printed)
    assert errors == [("10", "arg-type"), ("11", "call-arg"), ("12", "arg-type"), ("13", "attr-defined")]
