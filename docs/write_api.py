"""Writes api.md from the docstrings of the public names. Run it after changing one."""

import inspect
import re
from pathlib import Path

import pymc_mismc as mi

SECTIONS = {
    "Models": "Resolution ModelFamily resolution_op ResolutionOp SolverFailure umbridge_op Archive",
    "Growing variables": "SpectralField MaternSpectrum ProductSpectrum brownian_increments",
    "Sampling": "sample_rmismc sample_mismc TensorProduct TotalDegree IndexSet Limits Plan peek",
    "Results": "summary quantile expectation unnormalized_integral plot_increments",
    "What was learnt": "identifiability peaks best_fit report",
    "Predictions": "sample_posterior_predictive compute_log_likelihood",
    "Studies": "estimate_rates Rates plot_rates complexity_study Complexity plot_complexity",
    "Kernels": "RandomWalk Independence CrankNicolson Kernel TemperedDensity Particles MoveInfo",
}
HEADINGS = r"^(Parameters|Returns|Attributes|Examples)\n-+\n"


def prose(docstring):
    text, *parts = re.split(HEADINGS, (docstring or "").replace("``", "`"), flags=re.MULTILINE)
    for heading, body in zip(parts[::2], parts[1::2], strict=True):
        if heading == "Examples":
            continue
        text = f"{text.rstrip()}\n\n*{heading}*\n\n"
        for entry in re.split(r"\n(?=\S)", body.strip()):
            first, _, rest = entry.partition("\n")
            name, _, kind = first.partition(" : ")
            text += f"- **{name}**" + f" ({kind})" * bool(kind) + ":" * bool(rest)
            text += f" {' '.join(rest.split())}".rstrip() + "\n"
    return text.strip()


def signature(name, value):
    shown = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        if parameter.name != "self" and not parameter.name.startswith("_"):
            shown.append(str(parameter.replace(annotation=parameter.empty)))
    return f"`{name}({', '.join(shown)})`"


def describe(name):
    value = getattr(mi, name)
    made_by_users = name not in [
        "SolverFailure",
        "IndexSet",
        "Plan",
        "Rates",
        "Complexity",
        "Kernel",
        "TemperedDensity",
        "Particles",
    ]
    blocks = [
        f"### {name}",
        *([signature(name, value)] if made_by_users else []),
        prose(inspect.getdoc(value)),
    ]
    for key, member in vars(value).items() if inspect.isclass(value) else []:
        if key.startswith("_") or name == "ResolutionOp":
            continue
        if isinstance(member, property):
            blocks.append(f"`.{key}`: {prose(inspect.getdoc(member))}")
        elif inspect.isfunction(member):
            blocks.append(f"{signature('.' + key, member)}: {prose(inspect.getdoc(member))}")
    return "\n\n".join(blocks)


def render():
    blocks, listed = (
        ["# API reference", "Every name is imported from `pymc_mismc`."],
        {"__version__"},
    )
    for title, names in SECTIONS.items():
        blocks += [f"## {title}", *map(describe, names.split())]
        listed.update(names.split())
    others = [getattr(mi, name) for name in mi.__all__ if name not in listed]
    rows = [
        f"| `{kind.__name__}` | `{kind.__base__.__name__}` | {kind.__doc__} |" for kind in others
    ]
    blocks += [
        "## Errors and warnings",
        "\n".join(["| Class | Base | Meaning |", "|---|---|---|", *rows]),
    ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
