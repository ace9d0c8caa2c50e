"""The examples, and the files that the manual shows."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def _blocks(kind):
    return {
        f"{page.name}#{number}": text
        for page in PAGES
        for number, text in enumerate(
            re.findall(f"(?ms)^```{kind}\n(.*?)^```", page.read_text()), 1
        )
    }


def _files(pattern):
    return {file.name: file.read_text() for file in sorted(EXAMPLES.glob(pattern))}


def configurations():
    return _files("*.toml") | _blocks("toml")


def topologies():
    return _files("topologies/*.toml") | _blocks("toml topology")


def recipe(title):
    """The blocks of that section of the page on FRR, by their language: sh, frr and toml."""
    (section,) = re.findall(f"(?ms)^## {title}\n(.*?)^## ", (ROOT / "docs/frr.md").read_text())
    return dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", section))
