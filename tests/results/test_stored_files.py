import io
import os
import stat

import h5py
import numpy as np
import pytest
import xarray as xr

import tvreliab as tv
from tests.results.stored import FIXTURES
from tvreliab.storage import files

GOOD = FIXTURES / "v1_probability.nc"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résumé 1.nc"


def refused(path, content, words):
    path.write_bytes(content)
    with pytest.raises(tv.StorageError, match=words) as error:
        tv.load_result(path)
    assert path.name in str(error.value)


def test_no_changed_or_missing_byte_goes_unnoticed(path):
    content, rng = GOOD.read_bytes(), np.random.default_rng(0)
    for k in [*rng.integers(1, len(content), 100), *range(len(content) - 100, len(content))]:
        changed = bytearray(content)
        changed[k] ^= 1 << int(rng.integers(8))
        refused(path, changed, "damaged")
        refused(path, content[:k], "damaged|only the start")
    refused(path, content + b"\0", "damaged")
    refused(path, b"", "empty")


def test_other_files_are_told_apart(path):
    refused(path, b"time,pf\n1,0.1\n", "not a NetCDF file")
    for engine in ("h5netcdf", "scipy"):
        xr.Dataset({"pf": 0.1}).to_netcdf(path, engine=engine)
        refused(path, path.read_bytes(), "tvreliab did not save")
    xr.load_dataset(GOOD).to_netcdf(path, engine="h5netcdf")
    refused(path, path.read_bytes(), "changed by another program")
    refused(path, b"anything" + files.seal(b"anything", 2), "version 2.*upgrade")
    refused(path, b"anything" + files.seal(b"anything"), "does not follow the format")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"probability"', b'"fragility"', "unknown type 'fragility'.*upgrade"),
        (b'"seed"', b'"salt"', "unknown field 'salt'.*upgrade"),
        (b'"fields"', b'"items"', "does not follow the format"),
    ],
)
def test_a_whole_file_with_unknown_content_is_refused(path, old, new, words):
    buffer = io.BytesIO(GOOD.read_bytes())
    with h5py.File(buffer, "r+") as file:
        manifest = file["tvreliab/manifest"]
        manifest[()] = manifest[()].replace(old, new)
    refused(path, buffer.getvalue() + files.seal(buffer.getvalue()), words)


def test_the_size_is_limited_both_ways(path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2000)
    for value in (tv.target(), xr.Dataset({"x": ("i", np.zeros(1000))})):
        with pytest.raises(tv.StorageError, match=r"limit .* is 2,000"):
            tv.save_result(value, path)
    assert not os.listdir(path.parent)
    with pytest.raises(tv.StorageError, match=r"limit .* is 2,000"):
        tv.load_result(GOOD)


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch, step, error):
    def fail(*_):
        raise error

    tv.save_result(tv.target("minor"), path)
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(tv.StorageError if isinstance(error, OSError) else KeyboardInterrupt):
        tv.save_result(tv.target("large"), path)
    assert (tv.load_result(path), os.listdir(path.parent)) == (tv.target("minor"), [path.name])


@pytest.mark.skipif(os.name != "posix", reason="permissions and links")
def test_permissions_and_links_are_as_for_any_file(path, tmp_path):
    (plain := tmp_path / "plain").touch()
    tv.save_result(tv.target(), path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    (link := tmp_path / "link.nc").symlink_to(path)
    tv.save_result(tv.target("minor"), link)
    assert (link.is_symlink(), stat.S_IMODE(path.stat().st_mode)) == (True, 0o600)
    assert tv.load_result(path) == tv.target("minor")
    os.mkfifo(pipe := tmp_path / "pipe")
    for call in (tv.load_result, lambda x: tv.save_result(tv.target(), x)):
        with pytest.raises(tv.StorageError, match="not a regular file"):
            call(pipe)


def test_a_file_that_is_open_elsewhere_can_be_replaced(path):
    tv.load_result(GOOD).save(path)
    with xr.open_dataset(path):
        if os.name == "posix":
            tv.save_result(tv.target(), path)
            assert tv.load_result(path) == tv.target()


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs a list of open files")
def test_no_file_stays_open(path):
    def opened():
        return len(os.listdir("/proc/self/fd")), h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)

    before = opened()
    tv.load_result(GOOD).save(path)
    refused(path, b"x" + files.seal(b"x"), "format")
    assert all(np.less_equal(opened(), before))


def test_bad_places_and_arguments_are_refused(path, tmp_path, monkeypatch):
    target = tv.target()
    for arguments, words in [
        ((target, tmp_path / "absent" / "a.nc"), "no folder"),
        ((target, tmp_path), "is a folder"),
        ((target, f"{path}/"), "is a folder"),
        ((target, 3), "path must be"),
        ((target, ""), "path must be"),
        ((path, target), "takes a result"),
        ((xr.Dataset(attrs={"f": print}), path), "cannot be stored"),
        ((xr.Dataset({"z": 1j}), path), "complex128, which cannot be stored"),
    ]:
        with pytest.raises(tv.ReliabilityError, match=words):
            tv.save_result(*arguments)
    for place, words in [(path, "No such file"), (tmp_path, "is a folder")]:
        with pytest.raises(tv.StorageError, match=words):
            tv.load_result(place)
    assert not os.listdir(tmp_path)
    path.touch()
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to anything
    with pytest.raises(tv.StorageError, match="no permission"):
        tv.save_result(target, path)
