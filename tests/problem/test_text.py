import pytest

from abcdist.errors import InputError
from abcdist.problem import text
from abcdist.problem.text import read_toml

PROBLEM = '# Größe in µm\n[data]\nfile = "données.csv"\n'


def written(tmp_path, content):
    path = tmp_path / "problem.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_problem_reads_the_same_from_any_editor(tmp_path, encoding, line_end):
    path = written(tmp_path, PROBLEM.replace("\n", line_end).encode(encoding))
    assert read_toml(path) == {"data": {"file": "données.csv"}}


def test_a_guessed_code_page_warns_only_when_it_could_matter(tmp_path, caplog):
    assert read_toml(written(tmp_path, "# 表示\nseed = 1".encode("cp932"))) == {"seed": 1}
    assert not caplog.text
    read_toml(written(tmp_path, PROBLEM.encode("cp1252")))
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (r'file = "C:\Users\me\x.csv"', "forward slashes"),
        ("file = “x.csv”", "curly quotes"),
        ('file\xa0= "x.csv"', "NO-BREAK SPACE"),
        ("file = x.csv", "between quotes"),
        ("start = 0,5", "decimal point"),
        ("start = .5", "digit on each side"),
        ("vectorized = True", "lower case"),
        ('ode = { x = "1",', "one line"),
        ("[data]", "only once"),
    ],
)
def test_a_syntax_error_gives_the_line_and_a_remedy(tmp_path, line, hint):
    with pytest.raises(InputError, match=rf"problem.toml: line 2 .*{hint}"):
        read_toml(written(tmp_path, f"[data]\n{line}\n"))


def test_a_backslash_that_makes_a_valid_escape_is_still_caught(tmp_path):
    with pytest.raises(InputError, match=r"models\.m\.sbml .*backslash"):
        read_toml(written(tmp_path, '[models.m]\nsbml = "models\\new.xml"'))


@pytest.mark.parametrize(
    ("content", "cause"),
    [("a = " + "[" * 5000, "too deeply"), ("a = " + "9" * 5000, "too many digits")],
    ids=["nesting", "digits"],
)
def test_extreme_files_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_toml(written(tmp_path, content))


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="limit of 10 MB"):
        read_toml(written(tmp_path, "#" * (text.MAX_PROBLEM_BYTES + 1)))


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    written(tmp_path, "")
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'problem\.toml'"):
        read_toml(tmp_path / "problme.toml")
