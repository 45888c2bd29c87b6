"""The manual's links, its lists of what the code has, and its front-page examples."""

import ast
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import abcdist
from abcdist.cli.main import parser
from abcdist.problem.settings import KEYS
from abcdist.runtime.audit import _HARMLESS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    assert [page.name for page in PAGES[2:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_names_every_command_and_setting():
    reference = (ROOT / "docs/reference.md").read_text()
    commands = parser()._subparsers._group_actions[0].choices
    assert [name for name in [*commands, *KEYS] if f"`{name}" not in reference] == []


def test_the_api_page_has_every_public_name():
    documented = re.findall(r"^::: abcdist\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(documented) == set(abcdist.__all__) - {"__version__"}


def warning_kinds():
    """A check states its kind as the text that leads a pair, a `Concern` or a `Finding`."""
    package = ROOT / "abcdist"
    elsewhere = ["inference/variants.py", "runtime/audit.py", "models/external/comparison.py"]
    found = set()
    for path in [*package.glob("analysis/checks/*.py"), *(package / name for name in elsewhere)]:
        for node in ast.walk(ast.parse(path.read_text())):
            for place in places_of_a_kind(node, in_a_check=path.parent.name == "checks"):
                options = [place.body, place.orelse] if isinstance(place, ast.IfExp) else [place]
                found |= {one.value for one in options if isinstance(one, ast.Constant)}
    return {kind for kind in found if re.fullmatch("[a-z_]+", str(kind))} - set(_HARMLESS)


def places_of_a_kind(node, in_a_check):
    match node:
        case ast.Yield(ast.Tuple([kind, *_])) | ast.Call(
            ast.Name("Concern" | "Finding"), [kind, *_]
        ):
            return [kind]
        case ast.Call(ast.Name("Comparison") | ast.Attribute(attr="_report"), [_, kind, *_]):
            return [kind]
        case ast.Assign([ast.Name("_BIASED")], ast.Tuple([kind, _])):
            return [kind]
        case ast.Call(ast.Attribute(attr="append"), [ast.Tuple([kind, _])]) if in_a_check:
            return [kind]
        case ast.Assign([ast.Subscript(ast.Name("found"), kind)]) if in_a_check:
            return [kind]
        case ast.Assign([ast.Name("found")], ast.IfExp(body=ast.Dict(kinds))) if in_a_check:
            return kinds
    return []


def test_every_kind_of_warning_stands_once_with_its_remedy():
    section = (ROOT / "docs/choosing.md").read_text().split("\n## Warnings")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \| .+ \| .+ \|$", section, re.MULTILINE)
    assert sorted(rows) == sorted(warning_kinds())


def test_every_citation_is_in_the_bibliography():
    entries = (ROOT / "docs/bibliography.md").read_text().split("\n- ")
    name = r"[A-Z][\wä]+"
    others = rf"(?:(?:,|\sand|\set\sal\.)(?:\s{name})?)*"
    citation = rf"({name}){others}\s\(?((?:19|20)\d\d)[);,\]]"
    missing = [
        (page.name, author, year)
        for page in PAGES
        if page.name != "bibliography.md"
        for author, year in re.findall(citation, page.read_text())
        if not any(author in entry and f"({year})" in entry for entry in entries)
    ]
    assert missing == []


def test_the_readmes_commands_run_and_print_what_it_quotes(cli):
    readme = PAGES[0].read_text()
    for name, text in re.findall(r"as `([^`]+)`:\n\n```\w+\n(.*?)```", readme, re.DOTALL):
        Path(name).write_text(text)
    printed = ""
    for line in "".join(blocks("README.md", "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "pip":  # the suite itself runs in an installation of this extra
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            assert words == ["install", ".[all]"] and "all" in extras["optional-dependencies"]
            continue
        ran = cli(*words)
        assert (program, ran.status) == ("abcdist", 0), ran.err
        printed += ran.out
    assert Path("wells.html").exists()
    assert abcdist.load("wells.zarr").summary().to_dict()["warnings"] == []
    assert_quotes(blocks("README.md", "text")[0], printed)


def assert_quotes(quoted, printed):
    """Another type of processor gives other bits, so figures need only be near."""
    number = r"(?<![\w.])-?\d+(?:\.\d+)?"

    def wording(line):
        return re.sub(number, "#", line).split()

    for line in filter(str.strip, quoted.splitlines()):
        alike = [each for each in printed.splitlines() if wording(each) == wording(line)]
        assert alike, line
        figures = [list(map(float, re.findall(number, each))) for each in (line, alike[-1])]
        assert figures[0] == pytest.approx(figures[1], rel=0.25, abs=0.02), line


@pytest.mark.parametrize("page", ["README.md", "docs/pyabc.md"])
def test_the_python_example_runs_as_a_script(page, tmp_path):
    (tmp_path / "example.py").write_text(blocks(page, "python")[0] + "print(result.state)")
    printed = subprocess.check_output([sys.executable, "example.py"], cwd=tmp_path, text=True)
    assert printed.endswith("finished\n")
