"""A whole Jacobian in one process, to and from HDF5 or MATLAB as the file's name says.

MATLAB files are of version 5 (`-v6`, `-v7`), which SciPy reads, or 7.3, which is HDF5. MATLAB
stores column by column, so every array here is the transpose of what MATLAB shows. Its S,
outputs × controls, is then our (controls, outputs) with no copy.
"""

from __future__ import annotations

import io
import logging
import math
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import h5py
import numpy as np
import scipy.io
from scipy import sparse

from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Surface
from hpc_wxctl.inputs.fields import long_axes
from hpc_wxctl.parallel.ranks import ALONE
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.columns import (
    SLAB_BYTES,
    available_bytes,
    hdf5_file,
    is_factored,
    numbers,
    opened,
    rainfall_of,
    read_nominal,
    read_share,
)
from hpc_wxctl.store.space import (
    KEYS,
    is_estimate,
    read_space,
    read_surface,
    write_space,
    write_surface,
)
from hpc_wxctl.store.version import FORMAT_VERSION, check_version

log = logging.getLogger(__name__)

Matrix = Any  # a NumPy array, an HDF5 dataset or a SciPy sparse matrix
Shape = tuple[int, ...]

MARK = "wxctl_format_version"  # only beside it do names like `scale` have our meaning
EXACT = "exact_rainfall"  # 0 for snapshots
TIME = "time"
ESTIMATED = "estimated"
VERSION_5_BYTES = 2**31 - 1024  # MATLAB's limit for one variable, less its header
HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
INTEGERS = (f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))
NUMERIC = {"double", "single", "sparse", "logical", *INTEGERS}
DAMAGE = (OSError, ValueError, TypeError, LookupError, zlib.error, scipy.io.matlab.MatReadError)


@dataclass(frozen=True, eq=False)
class Factors:
    """A large search's columns, directions·responses. Indexing multiplies out those asked for."""

    directions: Array  # (controls, k)
    responses: Array  # (k, outputs)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.directions), self.responses.shape[1]

    def __getitem__(self, controls: slice) -> Array:
        directions = self.directions[controls]
        require_memory(len(directions), self.shape[1])
        return directions @ self.responses


class Whole(NamedTuple):
    """What it takes to solve."""

    columns: Matrix  # (controls, outputs), perhaps as `Factors`
    nominal: Array
    space: Space
    surface: Surface | None = None  # MATLAB files have none
    rainfall: str = ""  # "exact" or "history", if SCALE-RM's runs made it
    times: Array | None = None  # of each control, in seconds, if the controls name any
    estimated: bool = False  # by a search


class Layout(NamedTuple):
    """What the user says about a MATLAB file, where its names and shapes leave doubt."""

    matrix: str | None = None
    nominal: str | None = None  # this and the bounds: a variable, FILE.mat or FILE.mat:NAME
    lower: str | None = None
    upper: str | None = None
    rows: Literal["outputs", "controls"] | None = None


def is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def require_memory(controls: int, outputs: int) -> None:
    """Refuse to multiply out a matrix unless it fits twice, since most uses of it make a copy."""
    size, free = 8 * controls * outputs, available_bytes()
    if 2 * size > free:
        raise InputError(
            f"this Jacobian is stored as two factors. Multiplied out, its {outputs:,} × "
            f"{controls:,} values take {size / 1e9:,.1f} GB, over half of the {free / 1e9:,.1f} GB "
            "of memory that is free"
        )


def read_whole(path: Path, without: Sequence[int] = ()) -> Whole:
    """The checked contents of a file. An HDF5 file's columns are mapped where they can be."""
    if is_matlab(path):
        with _reading(path) as file:
            whole = file.jacobian(Layout())
            return whole._replace(columns=whole.columns[:])
    columns, nominal = read_share(ALONE, path, without)[0], read_nominal(path)[0]
    with opened(path) as stored:
        surface = read_surface(path) if "surface" in stored else None
        times = (
            numbers(stored, TIME)[()]
            if TIME in stored and "format_version" in stored.attrs
            else None
        )
        times = _checked_times(times, len(columns), path)
        matrix = Factors(columns, stored["jacobian"][:]) if is_factored(stored) else columns
        about = surface, rainfall_of(stored), times, is_estimate(path)
        return Whole(matrix, nominal, read_space(path), *about)


def _checked_times(given: Array | None, controls: int, path: Path) -> Array | None:
    if given is None:
        return None
    if given.size != controls or not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(f"{TIME} in {path} must hold seconds, for each of {controls:,} controls")
    return given.ravel().astype(np.float64)


def write_whole(whole: Whole, path: Path, version: str | None = None) -> None:
    """Save under a name that is not in use. `version` is MATLAB's: by default 5, if S fits."""
    _check_new(path)
    size, free = 8 * math.prod(whole.columns.shape), shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(
            f"{path} needs {size / 1e9:,.1f} GB for a column of each control, and its disk has "
            f"{free / 1e9:,.1f} free"
        )
    if is_matlab(path):
        _write_matlab(path, whole, version)
    else:
        _write_hdf5(path, whole)


def import_matlab(source: Path, target: Path, layout: Layout) -> None:
    """From MATLAB to HDF5. A version 7.3 file is never in memory whole."""
    _check_new(target)
    with _reading(source) as file:
        _write_hdf5(target, file.jacobian(layout))


def _write_hdf5(path: Path, whole: Whole) -> None:
    """With no checksums, since this is the user's own file to edit."""
    columns, nominal, space, surface, rainfall, times, estimated = whole
    with replacing(path) as draft, hdf5_file(draft, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file["nominal"] = nominal
        if rainfall:
            file.attrs["rainfall"] = rainfall
        if estimated:
            file.attrs[ESTIMATED] = "search"
        if surface:
            write_surface(file, surface)
        if times is not None:
            file[TIME] = times
        write_space(file, space, columns.shape[0])
        _write_slabs(file, "jacobian", columns)


def _write_slabs(file: h5py.File, name: str, matrix: Matrix) -> h5py.Dataset:
    dataset = file.create_dataset(name, matrix.shape, "f8")
    length = max(1, SLAB_BYTES // (8 * matrix.shape[1]))
    for start in range(0, len(dataset), length):
        dataset[start : start + length] = matrix[start : start + length]
    return dataset


def _check_new(path: Path) -> None:
    """A Jacobian may have cost days of model runs, so none is ever replaced."""
    if path.exists():
        raise InputError(f"{path} exists already; remove it, or choose another name")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def _write_matlab(path: Path, whole: Whole, version: str | None) -> None:
    columns, nominal, space, _, rainfall, times, estimated = whole
    size = 8 * math.prod(columns.shape)
    too_large = size > VERSION_5_BYTES
    if version == "5" and too_large:
        raise InputError(f"S takes {size / 1e9:,.1f} GB, and version 5 holds 2 GB; use version 7.3")
    variables = {"S": columns, "Y": nominal[None], MARK: np.full((1, 1), float(FORMAT_VERSION))}
    variables |= {key: np.atleast_2d(getattr(space, key)).astype(np.float64) for key in KEYS}
    if rainfall:
        variables[EXACT] = np.full((1, 1), float(rainfall == "exact"))
    if times is not None:
        variables[TIME] = times[None]
    if estimated:
        variables[ESTIMATED] = np.ones((1, 1))
    if space.basis is not None:
        variables["basis"] = space.basis.T
    with replacing(path) as draft:
        if too_large or version == "7.3":
            with hdf5_file(draft, "w", userblock_size=512) as file:
                for name, matrix in variables.items():
                    _save(file, name, matrix)
            with draft.open("r+b") as stream:
                stream.write(HEADER)
        else:
            with draft.open("wb") as stream:
                scipy.io.savemat(stream, {name: each[:].T for name, each in variables.items()})


def _save(file: h5py.File, name: str, matrix: Matrix) -> None:
    if sparse.issparse(matrix):
        rows = sparse.csr_matrix(matrix).sorted_indices()
        item = file.create_group(name)
        item["data"] = rows.data.astype(np.float64)
        item["ir"], item["jc"] = rows.indices.astype(np.uint64), rows.indptr.astype(np.uint64)
        item.attrs["MATLAB_sparse"] = np.uint64(rows.shape[1])
    else:
        item = _write_slabs(file, name, matrix)
    item.attrs["MATLAB_class"] = np.bytes_("double")


@dataclass(frozen=True)
class _Columns:
    """A MATLAB array as (controls, outputs), read and checked a slab at a time."""

    label: str
    stored: Matrix
    grid: Shape  # the stored axes of the controls, which come first unless `turned`
    turned: bool

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.stored.shape) // math.prod(self.grid)

    def __getitem__(self, controls: slice) -> Array:
        (start, stop, _), outputs = controls.indices(self.shape[0]), self.shape[1]
        plane = math.prod(self.grid[1:])
        before = (slice(None),) * (len(self.stored.shape) - len(self.grid)) if self.turned else ()
        planes = _real(self.label, self.stored[(*before, slice(start // plane, -(-stop // plane)))])
        slab = planes.reshape(outputs, -1).T if self.turned else planes.reshape(-1, outputs)
        slab = np.ascontiguousarray(slab[start % plane :][: stop - start])
        for control in np.flatnonzero(~np.isfinite(slab).all(axis=1)) + start:
            raise InputError(
                f"{self.label} has NaN or Inf for control {control + 1}, counting from 1"
            )
        return slab


@contextmanager
def _reading(path: Path) -> Iterator[_MatFile]:
    """Open a MATLAB file of any version."""
    try:
        with ExitStack() as stack:
            stream, file = stack.enter_context(path.open("rb")), _MatFile(path)
            version = scipy.io.matlab.matfile_version(stream)[0]
            if version == 2:
                for name, item in stack.enter_context(hdf5_file(path)).items():
                    file.add_hdf5(name, item)
            elif version == 1:  # one at a time, since an object stops SciPy's listing
                for variable in _variables(stream):
                    file.add_listed(variable)
            else:
                file.add_listed(stream)
            yield file
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path} as a MATLAB file: {cause}") from None


def _variables(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Each variable of a version 5 file as a file of its own. Its tag gives its type and size."""
    stream.seek(0)
    header = stream.read(128)
    while tag := stream.read(8):
        size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
        variable = header + tag + stream.read(size)
        if len(variable) < len(header) + 8 + size:
            raise ValueError("it is cut short")
        yield io.BytesIO(variable)


class _MatFile:
    """Finds the Jacobian's parts among a file's variables, and refuses to guess."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.kinds: dict[str, str] = {}  # MATLAB's class of every variable
        self.shapes: dict[str, Shape] = {}  # of those that hold numbers, as MATLAB shows them
        self.loaders: dict[str, Callable[[], Matrix]] = {}
        self.used: set[str] = set()

    def add(self, name: str, kind: str, shape: Shape, load: Callable[[], Matrix]) -> None:
        if 0 not in shape and not name.startswith(("__", "#")):
            self.kinds[name] = kind
            if kind in NUMERIC:
                self.shapes[name], self.loaders[name] = shape, load

    def add_listed(self, stream: IO[bytes]) -> None:
        def load(name: str) -> Matrix:
            values = scipy.io.loadmat(stream, variable_names=[name])[name].T
            return sparse.csr_matrix(values) if sparse.issparse(values) else values

        try:
            for name, shape, kind in scipy.io.whosmat(stream):
                self.add(name, kind, shape, partial(load, name))
        except TypeError:  # a string, table or other object, which has a name but no shape
            *_, (name, value) = scipy.io.loadmat(stream).items()
            self.kinds[value[0][0].decode() if name == "None" else name] = "object"

    def add_hdf5(self, name: str, item: h5py.HLObject) -> None:
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            keys = ("data", "ir", "jc")
            parts = (item[key][:] if key in item else np.zeros(0) for key in keys)
            self.add(name, kind, shape, lambda: sparse.csr_matrix((*parts,), shape=shape[::-1]))
        elif "MATLAB_empty" not in item.attrs:
            self.add(name, kind, getattr(item, "shape", ())[::-1], lambda: item)

    def jacobian(self, layout: Layout) -> Whole:
        """Its columns last while the file is open."""
        if ours := MARK in self.shapes:
            check_version(self.path, int(self._values(MARK).item()))
        wide = [name for name, shape in self.shapes.items() if len(long_axes(shape)) > 1]
        wide = [name for name in wide if len(self.shapes[name]) == 2] or wide
        matrix = layout.matrix or self._choose(("S", "jacobian"), wide, "the Jacobian", "--matrix")
        shape = self._shape(matrix)
        taken = (matrix, layout.lower, layout.upper, "lower", "upper", "lb", "ub", EXACT, ESTIMATED)
        sides = long_axes(shape[:1]), long_axes(shape[-1:])
        fitting = [n for n, s in self.shapes.items() if long_axes(s) in sides and n not in taken]
        name = layout.nominal or self._choose(("Y", "nominal"), fitting, "the outputs", "--nominal")
        nominal = self._values(name, ("Y", "nominal"))
        if not np.isfinite(nominal).all():
            raise InputError(f"the nominal outputs, {name}, have NaN or Inf")
        rows = layout.rows or ("outputs" if ours and not layout.matrix else None)
        columns = self._columns(matrix, name, nominal.shape[::-1], rows)
        space, rainfall = self._space(layout, columns.grid, ours), ""
        if ours and EXACT in self.shapes:
            rainfall = "exact" if self._values(EXACT).all() else "history"
        times = self._values(TIME) if ours and TIME in self.shapes else None
        times = _checked_times(times, columns.shape[0], self.path)
        estimated = ours and ESTIMATED in self.shapes and bool(self._values(ESTIMATED).all())
        if unused := [name for name in self.shapes if name not in self.used]:
            log.warning("not used from %s: %s", self.path, ", ".join(unused))
        return Whole(columns, nominal.ravel(), space, None, rainfall, times, estimated)

    def _columns(self, matrix: str, nominal: str, outputs: Shape, rows: str | None) -> _Columns:
        """The outputs' axes are the first or the last. The rest are the controls, first fastest."""
        shape, axes = self.shapes[matrix], long_axes(outputs) or (1,)
        count = len(axes)
        if 1 < count >= len(shape):
            raise InputError(
                f"{_named(nominal, outputs)} must be a vector, so that its order is plain"
            )
        ends = {"outputs": shape[:count], "controls": shape[-count:]}
        fitting = [side for side, end in ends.items() if end == axes and rows in (None, side)]
        subject = f"{_named(matrix, shape)} in {self.path}"
        if not fitting:
            said = f", if its rows are {rows}" if rows else ""
            raise InputError(f"{subject} does not fit {_named(nominal, outputs)}{said}")
        if len(fitting) > 1 and axes != (1,):
            raise InputError(
                f"{subject} is {'square' if len(shape) == 2 else 'alike at both ends'}, so say "
                "what its rows are: wxctl convert --rows outputs, or --rows controls"
            )
        log.info("the rows of %s are %s; the nominal outputs are %s", matrix, fitting[0], nominal)
        turned = fitting[0] == "controls"
        grid = shape[:-count] if turned else shape[count:]
        return _Columns(f"{matrix} in {self.path}", self._load(matrix), grid[::-1], turned)

    def _space(self, layout: Layout, grid: Shape, ours: bool) -> Space:
        basis = None
        if ours and "basis" in self.shapes:
            basis = sparse.csr_matrix(self._load("basis").T)
            grid = basis.shape[:1]
        names = {key: key for key in (KEYS if ours else ("lower", "upper")) if key in self.kinds}
        names |= {key: name for key in ("lower", "upper") if (name := getattr(layout, key))}
        arrays, fitting = {}, ((), (math.prod(grid),), long_axes(grid))
        for key, name in names.items():
            values = self._values(name, (key,))
            if long_axes(values.shape) not in fitting or np.isnan(values).any():
                raise InputError(
                    f"{_named(name, values.shape[::-1])} must hold 1 or {math.prod(grid):,} "
                    "values, in a vector or in the controls' shape, and none of them NaN"
                )
            arrays[key] = values.ravel() if values.size > 1 else values.item()
        return Space(**arrays, basis=basis)

    def _values(self, name: str, usual: tuple[str, ...] = ()) -> Array:
        """A variable, or another file's: a name can't have the dot of FILE.mat or FILE.mat:NAME."""
        if "." not in name:
            return _real(f"{name} in {self.path}", self._load(name)[:])
        file, _, variable = name.rpartition(":")
        path, variable = (
            (Path(file), variable) if file and variable.isidentifier() else (Path(name), "")
        )
        if not is_matlab(path):
            raise InputError(f"{name} is neither a variable of {self.path} nor another .mat file")
        with _reading(path) as other:
            flag = f"--{usual[-1]} FILE.mat:NAME"
            return other._values(variable or other._choose(usual, [*other.shapes], "meant", flag))

    def _load(self, name: str) -> Matrix:
        self._shape(name)
        self.used.add(name)
        return self.loaders[name]()

    def _choose(self, usual: tuple[str, ...], possible: list[str], what: str, flag: str) -> str:
        found = [name for name in usual if name in self.shapes]
        found = found or [name for name in possible if self.kinds[name] != "logical"]
        if len(found) != 1:
            raise InputError(
                f"cannot tell which variable of {self.path} is {what}; call it {usual[0]}, or "
                f"name it with wxctl convert {flag}. {self._contents()}"
            )
        return found[0]

    def _shape(self, name: str) -> Shape:
        if name in self.shapes:
            return self.shapes[name]
        if name in self.kinds:
            raise InputError(f"{name} in {self.path} is a MATLAB {self.kinds[name]}, not numbers")
        raise InputError(f"{self.path} has no numeric variable {name}. {self._contents()}")

    def _contents(self) -> str:
        listed = ", ".join(_named(*each) for each in self.shapes.items()) or "none"
        return f"Its numeric variables, outside structs and cells: {listed}"


def _named(name: str, shape: Shape) -> str:
    return f"{name} ({'×'.join(map(str, shape))})"


def _real(label: str, values: Matrix) -> Array:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{label} does not hold real numbers")
    return np.asarray(values.toarray() if sparse.issparse(values) else values, np.float64)
