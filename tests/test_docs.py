"""The manual's links and its front-page examples."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from abcdist.cli.main import parser
from abcdist.problem.settings import KEYS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_names_every_command_and_setting():
    reference = (ROOT / "docs/reference.md").read_text()
    commands = parser()._subparsers._group_actions[0].choices
    assert [name for name in [*commands, *KEYS] if f"`{name}" not in reference] == []


def test_the_readmes_commands_and_problem_run(cli):
    lines = [line for block in blocks("README.md", "sh") for line in block.splitlines()]
    for words in (shlex.split(line)[1:] for line in lines if line.startswith("abcdist ")):
        assert cli(*words).status == 0
    assert Path("myfit/report.html").exists()
    Path("myfit/readme.toml").write_text(blocks("README.md", "toml")[0])
    assert cli("run", "myfit/readme.toml", "--set", "inference.seed=1").status == 0


@pytest.mark.parametrize("page", ["README.md", "docs/pyabc.md"])
def test_the_python_example_runs_as_a_script(page, tmp_path):
    (tmp_path / "example.py").write_text(blocks(page, "python")[0] + "print(result.state)")
    printed = subprocess.check_output([sys.executable, "example.py"], cwd=tmp_path, text=True)
    assert printed.endswith("finished\n")
