"""The rules of docs/architecture.md that a program can check."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jsdectrl"
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_only_models_and_saving_test_a_models_type():
    probe = re.compile(r"isinstance\([^)]*\b(Hawkes|Opinion|Growing|Propagation|JumpDiffusion)\b")
    free = PACKAGE / "model", PACKAGE / "io" / "saving"
    sources = [path for path in PACKAGE.rglob("*.py") if not any(map(path.is_relative_to, free))]
    assert [path.name for path in sources if probe.search(path.read_text("utf-8"))] == []


def test_the_architecture_page_names_a_real_file_for_every_equation():
    named = re.findall(r"`([\w/]+\.py)`", ARCHITECTURE)
    assert [
        name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()
    ] == []
    mapped = set(re.findall(r"\((\d+[a-z]?)\)", ARCHITECTURE))
    for first, last in re.findall(r"\((\d+)\) to \((\d+)\)", ARCHITECTURE):
        mapped |= set(map(str, range(int(first), int(last))))
    mathematics = (ROOT / "docs" / "mathematics.md").read_text("utf-8")
    assert set(re.findall(r"\\tag\{(\w+)\}", mathematics)) <= mapped
