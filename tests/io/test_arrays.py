import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from torchcs.io.arrays import orient, read_array, read_npz, split_variable, write_array

MATRIX = np.arange(15.0).reshape(3, 5)


def save_version_73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("suffix", [".npy", ".NPZ", ".mat", ".cfl"])
def test_round_trip(tmp_path, suffix):
    array = (np.arange(24) * (1 + 2j)).reshape(2, 3, 4).astype(np.complex64)
    write_array(tmp_path / f"a{suffix}", array)
    assert_array_equal(read_array(tmp_path / f"a{suffix}"), array, strict=True)


def test_big_endian_becomes_native(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX.astype(">f8"))
    assert_array_equal(read_array(tmp_path / "a.npy"), MATRIX, strict=True)


def test_cfl_is_column_major(tmp_path):
    (tmp_path / "a.hdr").write_text("# Dimensions\n2 3 1 1 1 \n# Command\nphantom 7\n")
    np.arange(6, dtype="<c8").tofile(tmp_path / "a.cfl")
    assert read_array(tmp_path / "a.cfl").tolist() == [[0, 2, 4], [1, 3, 5]]
    (tmp_path / "a.hdr").unlink()
    with pytest.raises(ValueError, match=r"put a\.hdr"):
        read_array(tmp_path / "a.cfl")


def test_matlab_73(tmp_path):
    def fill(file):
        file["real"] = [[1.0, 4.0], [2.0, 5.0], [3.0, 6.0]]
        file["complex"] = np.array([[(1, 2)], [(3, 4)]], [("real", "f8"), ("imag", "f8")])
        sparse = file.create_group("sparse")
        sparse.attrs["MATLAB_sparse"] = np.uint64(2)
        sparse["data"], sparse["ir"] = [7.0, 8.0], np.uint64([1, 0])
        sparse["jc"] = np.uint64([0, 1, 1, 2])
        for node in file.values():
            node.attrs["MATLAB_class"] = np.bytes_("double")

    path = tmp_path / "a.mat"
    save_version_73(path, fill)
    assert read_array(path, variable="real").tolist() == [[1, 2, 3], [4, 5, 6]]
    assert read_array(path, variable="complex").tolist() == [[1 + 2j, 3 + 4j]]
    assert read_array(path, variable="sparse").toarray().tolist() == [[0, 0, 8], [7, 0, 0]]
    with pytest.raises(ValueError, match="--max-values"):
        read_array(path, variable="real", limit=5)


def test_sparse_matrices_stay_sparse(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": scipy.sparse.csc_array(MATRIX), "note": "text"})
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_matrix(MATRIX))
    for name in ("a.mat", "a.npz"):
        matrix = read_array(tmp_path / name)
        assert isinstance(matrix, scipy.sparse.csr_array)
        assert_array_equal(matrix.toarray(), MATRIX)


def test_unknown_matlab_type_code_is_refused(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": MATRIX})
    content = bytearray(path.read_bytes())
    content[-MATRIX.nbytes - 8] = 0
    path.write_bytes(content)
    with pytest.raises(ValueError, match="do not match its type"):
        read_array(path)


def test_sparse_indices_are_checked(tmp_path):
    np.savez(tmp_path / "a.npz", format="csr", shape=[1, 2], data=[1], indices=[9], indptr=[0, 1])
    with pytest.raises(ValueError, match="damaged"):
        read_array(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_several_variables(tmp_path, name):
    variables = {"A": MATRIX, "y": np.ones((3, 1))}
    np.savez(tmp_path / "a.npz", **variables)
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert_array_equal(read_array(tmp_path / name, variable="A"), MATRIX)
    for variable in (None, "b"):
        with pytest.raises(ValueError, match=rf"'A' \(3×5\), 'y' \(3×1\).*{name}:A"):
            read_array(tmp_path / name, variable=variable)


def test_read_npz_limits_the_total(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", A=MATRIX, B=MATRIX, kind="dct")
    assert read_npz(tmp_path / "a.npz", limit=31)["kind"] == "dct"
    with pytest.raises(ValueError, match="31 values"):
        read_npz(tmp_path / "a.npz", limit=30)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", x=np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        read_array(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="pickled"):
        read_npz(tmp_path / "a.npz")


@pytest.mark.parametrize(("length", "cause"), [(10**12, "--max-values"), (10**8, "calls for")])
def test_header_that_claims_too_much(tmp_path, length, cause):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=cause):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("text", "path", "name"),
    [
        ("a.mat:phi", "a.mat", "phi"),
        ("a.mat", "a.mat", None),
        (r"C:\data\a.mat", r"C:\data\a.mat", None),
        ("C:a.mat", "C:a.mat", None),
        (r"C:\data\a.mat:phi", r"C:\data\a.mat", "phi"),
        ("run.1:2/a.mat", "run.1:2/a.mat", None),
    ],
)
def test_split_variable(text, path, name):
    assert split_variable(text) == (Path(path), name)


def test_existing_path_is_not_split(tmp_path):
    path = tmp_path / "scan.12:30.npy"
    path.touch()
    assert split_variable(str(path)) == (path, None)


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T])
def test_orient_finds_the_only_reading(matrix):
    y, batch = np.arange(3.0), np.arange(12.0).reshape(4, 3)
    for given, expected in [(y, y), (y[:, None], y), (batch, batch), (batch.T, batch)]:
        oriented, measurements = orient(matrix, given)
        assert_array_equal(oriented, MATRIX)
        assert_array_equal(measurements, expected, strict=True)


def test_orient_prefers_what_was_given():
    square = MATRIX[:, :3]
    assert orient(MATRIX, square)[1] is square
    assert orient(square, np.ones((3, 1)))[0] is square


@pytest.mark.parametrize(
    ("matrix", "y", "message"),
    [
        (MATRIX, np.ones((4, 2)), "3×5 and the measurements are 4×2, which do not fit"),
        (MATRIX.T, np.ones((3, 3)), "5×3 and the measurements are 3×3, which fit in more"),
    ],
)
def test_orient_names_both_shapes(matrix, y, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        orient(matrix, y)
