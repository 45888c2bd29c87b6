"""Each kind of damage is noticed, named, and costs only what rests on it."""

import json
import shutil

import pytest

from abcdist.archive.groups import Group
from abcdist.archive.reader import read, read_status
from abcdist.archive.writer import Writer
from abcdist.errors import AbcdistError
from tests.archive import samples
from tests.archive.samples import bits


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def reseal(path, attributes, files):
    (path / "zarr.json").write_bytes(Group(attributes, files).sealed()["zarr.json"])


def replace_by_the_first(path):
    shutil.rmtree(path)
    shutil.copytree(path.with_name("1"), path)


DAMAGE = {
    "flipped bit": lambda group: flip_a_bit(group / "parameters/c.0.0"),
    "missing chunk": lambda group: (group / "log_weights/c.0").unlink(),
    "emptied chunk": lambda group: (group / "weights/c.0").write_bytes(b""),
    "changed type": lambda group: replace_text(group / "models/zarr.json", "int64", "uint64"),
    "changed attribute": lambda group: replace_text(group / "zarr.json", 'sals": 60', 'sals": 61'),
    "zeroed metadata": lambda group: (group / "zarr.json").write_bytes(bytes(500)),
    "other JSON": lambda group: (group / "zarr.json").write_text('{"attributes": []}'),
    "missing metadata": lambda group: (group / "zarr.json").unlink(),
    "missing group": shutil.rmtree,
    "wrong group": replace_by_the_first,
    "sealed nonsense": lambda group: reseal(group, {}, {}),
    "a key that leads outside": lambda group: reseal(group, {}, {"../../zarr.json": b""}),
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    location = tmp_path_factory.mktemp("original")
    return location, samples.finished_run(location)


@pytest.fixture
def archive(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run.zarr")


@pytest.mark.parametrize("number", [2, 3])
@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_costs_a_population_and_those_after_it(original, archive, caplog, kind, number):
    DAMAGE[kind](archive / f"populations/{number}")
    record = read(archive)
    assert bits(record.populations) == bits(original[1].populations[: number - 1])
    assert record.status.state == "interrupted"
    assert not record.predictive
    (warning,) = caplog.messages
    assert f"population {number} is damaged" in warning
    assert "Resuming recomputes" in warning

    evidence = samples.contents(archive / f"populations/{number}")
    with Writer.open(archive) as writer:
        caplog.clear()
        for again in range(number, 4):
            writer.commit(samples.population(again))
        writer.save_predictive(samples.predictive(3))
        writer.set_status(samples.FINISHED)
    assert bits(read(archive)) == bits(original[1])
    assert samples.contents(archive / f"housekeeping/damaged/1/populations/{number}") == evidence
    assert not caplog.records


def test_a_flipped_bit_in_any_file_of_a_population_is_noticed(archive):
    files = samples.contents(archive / "populations/1")
    for name, content in files.items():
        flip_a_bit(archive / "populations/1" / name)
        assert read(archive).populations == (), name
        (archive / "populations/1" / name).write_bytes(content)
    assert len(files) > 20


def test_a_second_repair_keeps_what_the_first_set_aside(archive):
    for _ in range(2):
        DAMAGE["flipped bit"](archive / "populations/3")
        with Writer.open(archive) as writer:
            writer.commit(samples.population(3))
    assert len(list(archive.glob("housekeeping/damaged/*/populations/3"))) == 2


@pytest.mark.parametrize("key", ["zarr.json", "status/zarr.json", "predictive/1/outputs/c.0.0.0"])
@pytest.mark.parametrize("harm", [lambda path: path.write_text("{"), lambda path: path.unlink()])
def test_damage_elsewhere_costs_no_population(original, archive, caplog, key, harm):
    harm(archive / key)
    assert bits(read(archive).populations) == bits(original[1].populations)
    assert len(caplog.messages) == 1
    Writer.open(archive).close()
    caplog.clear()
    assert bits(read(archive).populations) == bits(original[1].populations)
    assert not caplog.records


def test_a_damaged_checkpoint_gives_way_to_the_one_before(archive, caplog):
    with Writer.open(archive) as writer:
        for step in range(2):
            writer.save_checkpoint(samples.checkpoint(4, step))
            writer.flush()
    flip_a_bit(archive / "checkpoints/2/array_0/c.0")
    with Writer.open(archive) as writer:
        assert bits(writer.checkpoint) == bits(samples.checkpoint(4, 0))
    assert "checkpoints/2 is damaged" in caplog.text
    assert (archive / "housekeeping/damaged/1/checkpoints/2").is_dir()


def test_a_checkpoint_goes_with_the_population_that_it_followed(archive):
    with Writer.open(archive) as writer:
        writer.save_checkpoint(samples.checkpoint(4))
    DAMAGE["missing chunk"](archive / "populations/3")
    for _ in range(2):
        with Writer.open(archive) as writer:
            assert writer.checkpoint is None


def test_a_damaged_revision_costs_the_populations_made_under_it(original, archive, caplog):
    with Writer.open(archive) as writer:
        writer.revise(samples.definition(first_population=4))
        writer.commit(samples.population(4))
    flip_a_bit(archive / "definitions/2/observed/c.0.0")
    with Writer.open(archive) as writer:
        assert bits(writer.record.definitions) == bits(original[1].definitions)
        assert bits(writer.record.populations) == bits(original[1].populations)
    assert "definition 2" in caplog.text


def test_an_archive_without_its_problem_is_unusable_and_left_as_it_is(archive):
    flip_a_bit(archive / "definitions/1/attachment_0/c.0")
    before = samples.contents(archive)
    for opener in (read, Writer.open, Writer.open):  # The first failure must not keep the lock.
        with pytest.raises(AbcdistError, match=r"unusable.*attachment_0/c\.0 does not match"):
            opener(archive)
    assert samples.contents(archive) == before


def test_a_newer_format_is_refused_and_left_as_it_is(archive):
    replace_text(archive / "zarr.json", '"abcdist_format": 1', '"abcdist_format": 3')
    before = samples.contents(archive)
    for opener in (read, read_status, Writer.open):
        with pytest.raises(AbcdistError, match=r"format 3, from a newer abcdist.*Upgrade"):
            opener(archive)
    assert samples.contents(archive) == before


def test_stray_files_and_reformatted_json_are_no_damage(original, archive, caplog):
    for name in (".DS_Store", "populations/notes.txt", "populations/2/notes.txt"):
        (archive / name).write_text("mine")
    for name in ("007", "0", "20240101"):
        (archive / "predictive" / name).mkdir()
    metadata = archive / "populations/2/zarr.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()), indent=4))
    assert bits(read(archive)) == bits(original[1])
    assert not caplog.records
