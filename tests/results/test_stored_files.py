import io
import os
import stat

import h5py
import numpy as np
import pytest
import xarray as xr

import tvreliab as tv
from tests.results.stored import FIXTURES
from tvreliab.storage import seal
from tvreliab.views import files

GOOD = FIXTURES / "v1_probability.nc"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résumé 1.nc"


def refused(path, content, words):
    path.write_bytes(content)
    with pytest.raises(tv.StorageError, match=words) as error:
        tv.load_result(path)
    assert path.name in str(error.value)


def with_manifest_changed(fixture, old, new):
    """The bytes of a file with a valid seal, as another release might have written it."""
    buffer = io.BytesIO(fixture.read_bytes())
    with h5py.File(buffer, "r+") as file:
        manifest = file["tvreliab/manifest"]
        manifest[()] = manifest[()].replace(old, new)
    return buffer.getvalue() + seal.seal_for(buffer.getvalue())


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
    refused(path, b"anything" + seal.seal_for(b"anything", 2), "version 2.*upgrade")
    refused(path, b"anything" + seal.seal_for(b"anything"), "does not follow the format")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"probability"', b'"fragility"', "unknown type 'fragility'.*upgrade"),
        (b'"seed"', b'"salt"', "unknown field 'salt'.*upgrade"),
        (b'"fields"', b'"items"', "does not follow the format"),
    ],
)
def test_a_whole_file_with_unknown_content_is_refused(path, old, new, words):
    refused(path, with_manifest_changed(GOOD, old, new), words)


def test_an_unknown_code_is_refused_as_from_a_newer_release(path):
    content = with_manifest_changed(FIXTURES / "v1_codes.nc", b"several-design-points", b"new-kind")
    refused(path, content, "unknown warning code 'new-kind'. It is from a newer release: upgrade")


def test_the_size_is_limited_both_ways(path, monkeypatch):
    monkeypatch.setattr(seal, "MAX_BYTES", 2000)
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
    plain, link, pipe = (tmp_path / name for name in ("plain", "link.nc", "pipe"))
    plain.touch()
    tv.save_result(tv.target(), path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    link.symlink_to(path)
    tv.save_result(tv.target("minor"), link)
    assert (link.is_symlink(), stat.S_IMODE(path.stat().st_mode)) == (True, 0o600)
    assert tv.load_result(path) == tv.target("minor")
    os.mkfifo(pipe)
    for call in (tv.load_result, save_a_result):
        with pytest.raises(tv.StorageError, match="not a regular file"):
            call(pipe)


def save_a_result(path):
    tv.save_result(tv.target(), path)


def write_a_report(path):
    files.write(files.checked(path, "path"), "<p>A report</p>")


@pytest.mark.skipif(os.name != "posix", reason="permissions")
@pytest.mark.parametrize("write", [save_a_result, write_a_report])
@pytest.mark.parametrize(("before", "after"), [(0o600, 0o600), (0o666, 0o666), (0o4755, 0o755)])
def test_results_and_reports_reach_the_disk_with_the_old_permissions(
    path, monkeypatch, write, before, after
):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_mode))
    path.touch()
    path.chmod(before)
    write(path)
    draft_mode, folder_mode = synced
    assert stat.S_IMODE(draft_mode) == stat.S_IMODE(path.stat().st_mode) == after
    assert stat.S_ISDIR(folder_mode)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("write", [save_a_result, write_a_report])
def test_a_file_system_without_permissions_is_no_obstacle(path, monkeypatch, write):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    path.touch()
    monkeypatch.setattr(os, "chmod", refuse)
    write(path)
    assert path.stat().st_size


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
    refused(path, b"x" + seal.seal_for(b"x"), "format")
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
