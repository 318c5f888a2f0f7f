"""Runs the README's model and checks its answer. It needs nothing but the installed package."""

import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent.parent


def run_page(page, **names):
    """Execute a page's Python blocks in order, and return the names that they leave."""
    text = (ROOT / page).read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    return names


def check_readme():
    mean, mcse, _ = run_page("README.md", __name__="readme")["idata"]["estimates"]["rate"].values
    rates = np.linspace(0, 3, 30_001)
    exact = np.average(rates, weights=np.exp(-0.5 * ((np.exp(-rates) - 0.4) / 0.05) ** 2))
    assert abs(mean - exact) < 4 * mcse <= 4e-3
    print(f"{mean:.4f} ± {mcse:.4f}, and exactly {exact:.4f}")


if __name__ == "__main__":
    check_readme()
