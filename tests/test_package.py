import re
import subprocess
import sys
from pathlib import Path

import pymc_sphere as ps

LAYERS = "sphere data simulate isotropy inference models diagnostics ionosphere plots reporting cli"


def test_only_the_models_import_pymc():
    script = (
        "import sys, pymc_sphere as ps; ps.read;"
        "[getattr(m, name) for m in (ps.isotropy, ps.simulate) for name in m.__all__];"
        "assert 'matplotlib' not in sys.modules;"
        "ps.score; ps.sphere.NeedletFrame((0, 1));"
        "ps.plots.plot_null(ps.isotropy.sphere_test(ps.data.winds(), n_resamples=19));"
        "assert 'pymc' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_imports_run_one_way():
    layers = LAYERS.split()
    for path in Path(ps.__file__).parent.glob("[a-z]*/**/*.py"):
        own = path.relative_to(Path(ps.__file__).parent).parts[0]
        for used in re.findall(r"from pymc_sphere\.([a-z]+)", path.read_text(encoding="utf-8")):
            assert layers.index(used) <= layers.index(own), path


def test_every_public_name_has_an_example():
    for module in ps, ps.data, ps.sphere, ps.plots, ps.isotropy, ps.simulate, ps.ionosphere:
        for name in module.__all__:
            if callable(public := getattr(module, name)):
                assert ">>>" in public.__doc__, name
