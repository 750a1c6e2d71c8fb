import os
import re
import subprocess
import sys
import sysconfig
import warnings
from pathlib import Path

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.support import ROOT

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*")
OPTIONAL = {"tables.md": ["openpyxl"], "inference.md": ["distributed"]}
PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]


def skip_without_dependencies(name):
    for module in OPTIONAL.get(name, []):
        pytest.importorskip(module)


def write_downloads():
    """Write the two files that data.md reads: a World Bank download and a treatment."""
    data = tm.datasets.load_democracy().query("continent == 'Africa' and year >= 1980")
    data = data.rename(columns={"country": "Country Code", "democracy": "reform"})
    data[["Country Code", "year", "reform"]].to_csv("treatment.csv", index=False)
    wide = np.exp(data.pivot(index="Country Code", columns="year", values="log_gdp") / 100)
    wide.insert(0, "Indicator Name", "GDP per capita (constant 2015 US$)")
    wide.insert(1, "Indicator Code", "NY.GDP.PCAP.KD")
    titles = '"Data Source","World Development Indicators",\n\n'
    Path("worldbank.csv").write_text(titles + wide.to_csv(), "utf-8")


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_every_code_block_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    skip_without_dependencies(page.name)
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":
        warnings.simplefilter("error", tm.exceptions.TsmsmWarning)
    if page.name == "data.md":
        write_downloads()
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            capsys.readouterr()
            exec(code, names)
        elif language == "text":
            printed = capsys.readouterr().out
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", code).split()
            np.testing.assert_allclose(
                *(np.array(NUMBER.findall(t), float) for t in (printed, code)), atol=2e-4
            )
        elif code.startswith("python3 -m venv"):
            assert page.name == "README.md"  # .ci/run runs these two, and one runs this test.
        elif language:  # A block without one is a picture.
            assert language == "sh"
            subprocess.run(code, shell=True, check=True, env=os.environ | {"PATH": PATH})


def test_the_readme_links_to_every_page_and_only_to_files():
    targets = re.findall(r"\]\(([^#)]+)#?(.*?)\)", PAGES[0].read_text("utf-8"))
    links = {ROOT / path for path, _ in targets}
    assert all(link.exists() for link in links)
    for path, anchor in targets:
        if anchor:
            assert f"## {anchor.replace('-', ' ')}\n" in (ROOT / path).read_text("utf-8").lower()
    assert set(PAGES[1:]) - links == set()


@pytest.mark.parametrize(
    ("script", "tables", "figures"),
    [
        ("overview", 0, 1),
        ("paper", 5, 1),
        ("democracy", 2, 2),
        ("union_wages", 1, 0),
        ("turnout", 1, 2),
        ("placebo_laws", 2, 0),
    ],
)
def test_each_example_runs_at_a_small_size(script, tables, figures, tmp_path):
    path = ROOT / "docs" / "examples" / f"{script}.py"
    command = [sys.executable, path, "--quick", "--figures", tmp_path]
    run = subprocess.run(command, check=True, capture_output=True, text=True)
    assert run.stderr.count("Warning: ") <= 1, run.stderr
    assert run.stdout.count("\n|---") == tables
    assert "nan" not in run.stdout
    assert len(list(tmp_path.glob("*.png"))) == figures


def test_the_site_builds_without_warnings(tmp_path):
    pytest.importorskip("mkdocstrings")
    command = [sys.executable, "-m", "mkdocs", "build", "-f", ".mkdocs.yml", "-d", tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "dynamic_effects" in (tmp_path / "api" / "index.html").read_text("utf-8")
