import copy
import csv
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dicom_files import encoded
from fuzzing import DATASETS, TARGETS, attempt
from sitktopo.io.tables.manifests import read_manifest

TOKENS = [
    *(bytes([each]) for each in b'\0\n\r\t ",;#/\\.%~-9[{\xff'),
    b"\xff\xfe",
    b"nan",
    b"1e999",
    b"null",
    b"x" * 300,
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 8), st.sampled_from(TOKENS) | st.binary(max_size=4)), max_size=4
)
VALUES = [None, True, 0, -1, 1, 10**5, 2**40, 2**70, 1e-300, 1e300, float("nan"), "", "x", [], [0], {}]
EXTREMES = {"US": (0, 65535), "IS": (0, -1, 2**31 - 1), "DS": (0, -1, 1e300)}
STORES = [name for name in TARGETS if name.startswith("zarr")]
CELLS = st.text("ab1 ,;|\t\"'\nö漢", min_size=1, max_size=6).map("x{}y".format)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@pytest.mark.parametrize("name", TARGETS)
def test_the_samples_are_valid(name, folder):
    target, sample = TARGETS[name]
    (folder / name).write_bytes(sample)
    target(folder / name)


def edited(name, edits):
    content = bytearray(TARGETS[name][1])
    for place, length, new in edits:
        start = int(place * len(content))
        content[start : start + length] = new
    return bytes(content)


@pytest.mark.parametrize("name", [name for name in TARGETS if name not in STORES])
@seeded
@given(edits=EDITS)
def test_a_damaged_file_gives_a_sound_result_or_a_clear_error(name, folder, edits):
    attempt(folder, name, edited(name, edits))


@seeded
@given(name=st.sampled_from(STORES), edits=EDITS)
def test_a_damaged_store_gives_a_sound_result_or_a_clear_error(folder, name, edits):
    attempt(folder, name, edited(name, edits))


def places_in(value):
    """Each container within it, with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places_in(value[key])


@pytest.mark.parametrize("name", [name for name in STORES if name.endswith(".json")])
@settings(seeded, max_examples=25)
@given(data=st.data(), value=st.sampled_from(VALUES))
def test_a_store_with_any_value_in_its_metadata(name, folder, data, value):
    places = list(places_in(metadata := json.loads(TARGETS[name][1])))
    holder, key = places[data.draw(st.integers(0, len(places) - 1))]
    holder[key] = value
    attempt(folder, name, json.dumps(metadata).encode())


@pytest.mark.parametrize("name", DATASETS)
@pytest.mark.filterwarnings("ignore")
def test_dicom_with_any_element_empty_or_extreme(name, folder):
    for number, sound in enumerate(DATASETS[name].iterall()):
        for value in (None, *EXTREMES.get(sound.VR, ())):
            dataset = copy.deepcopy(DATASETS[name])
            list(dataset.iterall())[number].value = [value] * sound.VM if value is not None and sound.VM > 1 else value
            attempt(folder, name, encoded(dataset))


@seeded
@given(
    rows=st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=3),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_is_read_back(folder, rows, separator, encoding, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("id", "field"), *rows])
    (folder / "written.csv").write_bytes(text.getvalue().encode(encoding))
    assert [tuple(row.cells.values()) for row in read_manifest(folder / "written.csv", ["field"])] == rows
