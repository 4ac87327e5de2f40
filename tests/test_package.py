import ast
import re
import subprocess
import sys
from pathlib import Path

import pymc_sphere as ps

# Those of NamedTuple, argparse and xarray.
LIBRARIES = {"_replace", "_asdict", "_fields", "_actions", "_in_memory"}
# An argument of SphereResult, which was released and so keeps its name.
RELEASED = {"_sites"}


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


def private_uses(source):
    """Yield the underscore names that a file imports, or uses without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    own |= {getattr(node, "attr", getattr(node, "id", "")) for node in stored}
    for node in nodes:
        # The package's own helper modules, such as _checks, are not names within a file.
        if isinstance(node, ast.ImportFrom) and node.module != "pymc_sphere":
            yield from (x.name for x in node.names if re.match("_[a-zA-Z]", x.name))
        name = getattr(node, "attr", None) or (isinstance(node, ast.keyword) and node.arg) or ""
        if re.match("_[a-zA-Z]", name) and name not in own | LIBRARIES | RELEASED:
            yield name


def test_no_file_uses_anothers_private_names():
    files = sorted(Path(ps.__file__).parent.rglob("*.py"))
    found = {path: set(private_uses(path.read_text(encoding="utf-8"))) for path in files}
    # A family's hooks are hidden from users, and not from the two classes that wrap a family.
    for path in (
        x for x in files if x.match("families/source.py") or x.match("families/censored.py")
    ):
        found[path] -= set(dir(ps.Family))
    assert {path: names for path, names in found.items() if names} == {}
    example = "from a import _b\nx._c, x._d, f(_e=1)\ndef _d(): pass"
    assert set(private_uses(example)) == {"_b", "_c", "_e"}


def test_every_public_name_has_an_example():
    for module in ps, ps.data, ps.sphere, ps.plots, ps.isotropy, ps.simulate, ps.ionosphere:
        for name in module.__all__:
            if callable(public := getattr(module, name)):
                assert ">>>" in public.__doc__, name
