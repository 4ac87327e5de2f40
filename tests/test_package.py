import subprocess
import sys

import pymc_sphere as ps


def test_reading_and_needlets_do_not_import_pymc():
    script = (
        "import sys, pymc_sphere as ps; ps.data.winds(); ps.sphere.NeedletFrame((0, 1)); ps.read;"
        "sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_public_name_has_an_example():
    for module in ps, ps.data, ps.sphere, ps.plots, ps.isotropy, ps.simulate, ps.ionosphere:
        for name in module.__all__:
            if callable(public := getattr(module, name)):
                assert ">>>" in public.__doc__, name
