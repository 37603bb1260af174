"""Nothing of the user's is lost with a store, and a damaged or outsized one is never read as a field."""

import shutil
import tracemalloc
from pathlib import Path

import dask
import dask.array
import numcodecs
import pytest
import zarr
from zarr.codecs import BloscCodec, GzipCodec, ShardingCodec, ZstdCodec

import sitktopo as topo
from commands import run
from references import sampled_range
from stores import BIGSTREAM, FLAGS, as_image, files_in, folded, loaded, saved

pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs", "ignore:Consolidated metadata")
FIELD = folded((8, 8, 8), amplitude=1.2, width=1)
COMPRESSORS = [numcodecs.get_codec({"id": name}) for name in ("gzip", "zlib", "bz2", "lzma", "zstd", "lz4", "blosc")]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def correct(field, output="out.zarr"):
    return topo.DisplacementFieldTopologyCorrection(field, output=output, **BIGSTREAM)


def put(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("mine")


@pytest.mark.parametrize("name", ["notes.txt", "qc/0", "c/0/0/0/0.bak", "c/7/0/0/0", "0.0.0.0", ".zattrs"])
@pytest.mark.parametrize("command", ["correct", "convert --to bigstream"])
def test_a_store_with_another_file_is_not_replaced(name, command):
    saved("in.zarr", FIELD)
    saved("out.zarr", FIELD)
    put(f"out.zarr/{name}")
    before, result = files_in("."), run(f"{command} in.zarr -o out.zarr {FLAGS}")
    assert result.exit_code == 2 and "holds more than a field, such as" in result.stderr and files_in(".") == before


@pytest.mark.parametrize(
    "settings",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}, "name": "a/b"},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"shards": (8, 8, 4, 3), "name": "warp"},
    ],
)
def test_a_store_with_only_its_own_files_is(settings):
    saved("out.zarr", FIELD, 4, **settings)
    assert correct(saved("in.zarr", FIELD)).chunks == (16, 16, 16, 3)


def test_consolidated_metadata_hide_no_array():
    saved("out.zarr", FIELD, name="warp")
    zarr.consolidate_metadata("out.zarr")
    saved("out.zarr/more", FIELD)
    with pytest.raises(topo.InputError, match="holds more"):
        correct(saved("in.zarr", FIELD))
    assert "more, warp" in run(f"check out.zarr {FLAGS}").stderr


@pytest.mark.parametrize(
    "lazy",
    [
        lambda path: dask.array.from_zarr(path),
        lambda path: (dask.array.from_zarr(zarr.open(path), inline_array=True) * 2).rechunk(4)[::-1],
        lambda path: dask.array.from_delayed(dask.delayed(lambda: loaded(path))(), FIELD.shape, FIELD.dtype),
        lambda path: zarr.open(zarr.storage.WrapperStore(zarr.storage.LocalStore(path))),
        lambda path: zarr.open(Path(path).absolute().as_uri(), mode="r"),
    ],
    ids=["plain", "derived", "closure", "wrapped", "url"],
)
def test_no_input_is_an_output(lazy):
    saved("out.zarr", FIELD, name="warp")
    Path("link").symlink_to("out.zarr/warp")
    before = files_in("out.zarr")
    for path in ("out.zarr/warp", "link"):
        with pytest.raises(topo.InputError, match="one within the other"):
            correct(lazy(path))
    assert files_in("out.zarr") == before


def test_nor_are_the_chunks_that_it_links_to():
    saved("out.zarr", FIELD)
    shutil.copytree("out.zarr", "in.zarr", ignore=lambda *_: ["c"])
    Path("in.zarr/c").symlink_to("../out.zarr/c")
    assert "has a link into" in run(f"correct in.zarr -o out.zarr {FLAGS}").stderr
    assert (loaded("in.zarr") == FIELD).all()
    shutil.rmtree("out.zarr")
    assert "leads nowhere" in run(f"check in.zarr {FLAGS}").stderr


@pytest.mark.parametrize("place", ["start", "end"])
@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cut_shard_is_damage(place, side, share):
    shards = {"shape": (side, side, side, 3), "index_location": place}
    store = saved("in.zarr", FIELD, 4, shards=shards, compressors=None)
    shard = Path("in.zarr/c/0/0/0/0")
    shard.write_bytes(shard.read_bytes()[: int(share * shard.stat().st_size)])
    for field in (store, dask.array.from_zarr("in.zarr")) if not share else (store,):
        for interpolator in ("linear", "cubic"):
            with pytest.raises(topo.InputError, match="damaged"):
                topo.CertifyTopology(field, interpolator=interpolator, **BIGSTREAM)


@pytest.mark.parametrize(
    ("settings", "codec"),
    [
        *(({"zarr_format": 2, "compressors": each}, each) for each in COMPRESSORS),
        ({"zarr_format": 2, "compressors": None, "filters": [numcodecs.Zlib()]}, numcodecs.Zlib()),
        ({"compressors": GzipCodec()}, numcodecs.GZip()),
        ({"compressors": ZstdCodec(checksum=True)}, numcodecs.Zstd()),
        ({"compressors": BloscCodec()}, numcodecs.Blosc()),
        ({"compressors": ZstdCodec(), "serializer": ShardingCodec(chunk_shape=(4, 4, 4, 3))}, numcodecs.Zstd()),
    ],
)
@pytest.mark.filterwarnings("ignore:Combining a")
def test_a_chunk_can_t_expand_beyond_its_shape(settings, codec):
    store = saved("in.zarr", FIELD, 8, **settings)
    assert topo.CertifyTopology(store, **BIGSTREAM).witness == topo.CertifyTopology(as_image(FIELD)).witness
    (chunk,) = Path("in.zarr").rglob("*0") if "zarr_format" in settings else [Path("in.zarr/c/0/0/0/0")]
    chunk.write_bytes(codec.encode(bytes(1 << 24)))
    tracemalloc.start()
    with pytest.raises(topo.InputError, match="more than its shape allows"):
        topo.CertifyTopology(store, **BIGSTREAM)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 14e6


@pytest.mark.parametrize(
    "claim", [{"chunks": (900, 900, 900, 3)}, {"chunks": (2, 2, 2, 3), "shards": (99 * 2,) * 3 + (3,)}]
)
def test_chunks_and_shards_far_beyond_the_array_are_refused(claim):
    zarr.create_array("in.zarr", shape=FIELD.shape, dtype="f4", **claim)
    assert "far beyond its own shape" in run(f"correct in.zarr -o out.zarr {FLAGS} --error-measures").stderr
    assert run(f"correct in.zarr -o out.zarr {FLAGS}").exit_code == 2


@pytest.mark.parametrize(
    "settings",
    [
        {"zarr_format": 2, "filters": [numcodecs.Quantize(1, "f4")]},
        {"zarr_format": 2, "filters": [numcodecs.FixedScaleOffset(0, 8, "f4", "i1")]},
        {"filters": [{"name": "numcodecs.bitround", "configuration": {"keepbits": 3}}], "shards": (16, 16, 16, 3)},
    ],
)
@pytest.mark.parametrize("option", ["", "--error-measures"])
def test_a_codec_that_rounds_is_left_out(settings, option):
    saved("in.zarr", FIELD.copy(), **settings)
    result = run(f"correct in.zarr -o out.zarr {FLAGS} {option}")
    assert result.exit_code == 0 and "stored without the codec" in result.stderr
    assert sampled_range(as_image(loaded("out.zarr")), 2)[0].min() > 0.01
    assert (loaded("out.zarr") == loaded("in.zarr")).any()
