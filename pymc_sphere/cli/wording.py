"""The library's messages, reworded for someone who types flags and not Python."""

import re
from collections.abc import Collection

from pymc_sphere.cli.options import flag

# Remedies that have no flag of the same name. They apply in order.
_PHRASES = {
    r"(?: in| to) ps\.read(?:,? or (?:with \.sel|rename it 'time'))?": "",
    r", or give the array a coordinate \S+(?=\.)": "",
    r", or (?:flatten|pass) the arrays (?:for|to) ps\.field": "",
    r", or (?:open it with \w+ and pass that|replace it with NaN)": "",
    r"as in field\.isel\(time=0\)": "with --select time=LABEL",
    r"select=\{'([^']*)': \.\.\.\}": r"--select \1=LABEL",
    r"Drop them with field\.dropna\(.*?\)": "Keep the others with --select time=FIRST..LAST",
    r", or drop those sites and pass the rest to ps\.field": "",
    r"ps\.isotropy\.sphere_test": "--method rotation",
    r"ps\.isotropy\.(guan|lu)_(\w+)(?:\(.*?\))?": r"--method \1-\2",
    r"\b(guan|lu)_(grid|uniform|zimmerman)\b": r"\1-\2",
    r": see ps\.isotropy\.degree_limits\(.*?\)": "",
    r"\s*To see where, call \.worst_sites.*": "",
    r"which \+ ps\.Matern\(\) can": "which --model needlet+matern can",
    r"Set any that is an error to NaN": "Delete any that is an error, or name it with --missing",
    # The isotropy command has a --model of its own.
    r": try(?=\s+(?:ps\.Matern\(along|ps\.Axial\(|profile=))": ": try `pymc-sphere fit` with",
    r'ps\.Matern\(along=\["([\w-]+)"\]\)': r"--model matern --along \1",
    r"ps\.Matern\(along=\[\.\.\.\]\)": "--model matern --along",
    r"profile=ps\.LocalVariance\(\)": "--model auto",
    r"ps\.Needlet\(time=ps\.AR1\(\)\)|time=ps\.AR1\(\)": "--ar1",
    r"Leave out time=, or fit": "Leave out --at, or fit",
    r"^time (holds|is missing)": r"--at \1",
    r'family="(\w+)", "(\w+)" or "(\w+)"': r"--family \1, \2 or \3",
    r", as with field\.clip\(lower, upper\)": "",
    r"\bps\.fit\(field\)": "--model auto",
    r", or predict_summary for a map": "",
    r",? or pass its \.values to match it by position": "",
    r"fit again with mean_degree=0": "fit again with --mean-degree 0",
    r"ps\.LatitudeSpline": "--knots",
    r"Open it with ps\.load, or name a file of data": "Name a file of data",
    r"Load it, and pass it to ps\.field": "Save it as NetCDF or CSV, with its coordinates",
    r"ps\.(Matern|Needlet|Axial)\b(?:\(\))?": lambda found: f"--model {found[1].lower()}",
    r"ps\.GaussianNeedlet\b(?:\(\))?": "--model gaussian-needlet",
    r"ps\.cross_validate": "`pymc-sphere compare` on the data",
    r"that Fit\.save wrote": "that `pymc-sphere fit` wrote",
    r" To read data, use ps\.read\.": "",
    r"more tune and draws": "more --tune and --draws",
    r"fewer replicates, levels or draws": "fewer replicates, lower --levels or fewer --draws",
    r"a lower last level": "lower --levels",
    r"such as \(2, 4\) or \(3, 3\)": "such as 2 4 or 3 3",
    r"(asks for \S+='[-\d.]+:[-\d.]+'.*)": r"\1 Write a range as FIRST..LAST.",
    r"in the unit of x and y,? or in km with lat= and lon=": "in km",
    r"pass mask > 0": "give the file as --mask",
    r"Pass covariates=\{'([^']*)': values\}": r"Give --hold \1=VALUE, or a file that holds it",
    r"(Pass|Leave out) time=(?=[ .]|, with those)": r"\1 --at",
    r"fewer cores": "fewer --cores",
    r"Simulate in batches, or at": "Lower --size, or use",
}
_VALUE = r"""'[^']*'|"[^"]*"|\([^()]*\)|\[[^][]*\]|[-+]?\w+(?:[.+-]\w+)*"""
# Not inside a quoted name or a path, which are the user's own text.
_START = r"""(?<![^\s(])"""


def as_flags(message: str, known: Collection[str]) -> str:
    """Rewrite each keyword that has a flag among the `known`, and each remedy in Python."""
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]

    def keyword(found: re.Match) -> str:
        name, value = found["name"], found["value"] or ""
        if name not in known or message[: found.start()].endswith(_LABELLED):
            return found[0]
        return f"{flag(name)} {_bare(value)}".rstrip()

    message = re.sub(rf"{_START}(?P<name>[a-z_]+)=(?P<value>{_VALUE})?", keyword, message)
    # A keyword as the subject of a complaint, or as the object of a remedy.
    # A bare "lat" means the data's latitudes, and not the flag that names them.
    names = "|".join(sorted(set(known) - {"lat", "lon", "time"}))
    subject = rf"^({names})(?=(?:, unless [^,]*,)? (?:must|names|asks|cannot|is given) )"
    message = re.sub(subject, lambda found: flag(found[1]), message)
    remedy = rf"(?:(?<=[Ll]ower )|(?<=[Rr]aise )|(?<=Leave out ))({names})\b"
    return re.sub(remedy, lambda found: flag(found[1]), message)


# What follows these is a selection, whose name may also be a flag's.
_LABELLED = ("--select ", "asks for ")


def _bare(value: str) -> str:
    """Write a Python value as it is typed."""
    if value[:1] in ("(", "["):
        return " ".join(_bare(item.strip()) for item in value[1:-1].split(","))
    if re.fullmatch(r"""(['"])\w[\w-]*\1""", value):
        return value[1:-1]
    return {"None": "none", "True": ""}.get(value, value)
