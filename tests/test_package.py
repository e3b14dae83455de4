"""The package as a whole: its imports and its layers."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxroy as jr
from jaxroy.models import FAMILIES

ROOT = Path(jr.__file__).parent
LAYERS = (
    "cli",
    "studies",
    "output",
    "analysis",
    "inference",
    "models",
    "mcmc",
    "moments",
    "data",
    "numerics",
    "runtime",
)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_help_imports_nothing_heavy():
    code = "import sys, contextlib; from jaxroy.cli import main\n"
    code += "with contextlib.suppress(SystemExit): main(['fit', '-h'])\n"
    printed = python(code + "print(sorted({'jax', 'numpy', 'pandas'} & set(sys.modules)))")
    assert "--force" in printed and printed.endswith("[]\n")


@pytest.mark.portable
def test_every_public_name_loads_without_changing_jax_or_touching_a_device():
    code = "import jaxroy as jr, jax, jax._src.xla_bridge as bridge\n[getattr(jr, name) for name in jr.__all__]\n"
    assert python(code + "print(jax.config.jax_enable_x64, bridge.backends_are_initialized())") == "False False\n"


def test_a_fit_leaves_single_precision_on(roy_fit):
    import jax.numpy as jnp

    assert roy_fit.draws["rho0"].dtype == "float64" and jnp.ones(1).dtype == "float32"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_flow_one_way_and_only_a_family_knows_itself(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxroy."):
                parts = node.module.split(".")
                assert parts[1] in LAYERS[LAYERS.index(layer) :], f"{path} imports {node.module}"
                family = set(parts[2:3]) & set(FAMILIES)
                assert family <= set(path.relative_to(ROOT).parts), f"{path} imports {node.module}"


def test_a_study_of_plain_calls_leaves_an_accelerator_alone(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    code = f"import sys, jaxroy as jr; sys.path.append({str(tmp_path)!r})\n"
    code += "found = jr.study({'kind': 'hurdle', 'n': 200}, models={'plain': {'errors': 'auto'}}, replications=2)\n"
    assert python(code + "print('jax' in sys.modules, *set(found.replications.device))") == "False cpu\n"
