"""Perturbations and rainfall as CF datasets, and the netCDF files that hold results.

Files are made and read in memory, in a classic format: 64-bit offset, or 64-bit data (CDF-5) if a
variable is too large for that. The library then never sees a path, some of which it takes for URLs
or cannot encode, and never calls HDF5, whose copies in the h5py and netCDF4 wheels can break each
other.
"""

import os
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from hpc_wxctl import __version__
from hpc_wxctl.core.atomic import replacing
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Array, Field, Surface
from hpc_wxctl.core.runs import EARLIER, FALLEN, LATE, LONGER
from hpc_wxctl.outcome import Answer, Outcome
from hpc_wxctl.outcome.effects import case_warnings, effects, title, warnings
from hpc_wxctl.outcome.evidence import Evidence
from hpc_wxctl.store.version import FORMAT_VERSION, check_version

AXES = ("z", "y", "x")
TIME = {"long_name": "model time", "units": "s"}  # xarray would turn "seconds" into timedeltas
NOT_A_SOLUTION = "NOT A SOLUTION: the goal is infeasible, and this answers the nearest goal instead"
READ_AHEAD_BYTES = 8192  # the library reads a header in blocks, and fails at a buffer's end
OFFSET_FORMAT_BYTES = 2**32 - 4  # the largest variable that the 64-bit offset format holds
STORM_FIELDS = {  # the units and standard name of each, and what a map holds of it
    "condensate": ("kg kg-1", "", "largest in the column"),
    "updraft": ("m s-1", "upward_air_velocity", "largest in the column"),
    "theta": ("K", "air_potential_temperature", "on the lowest level"),
}


class Variable(NamedTuple):
    """One array of a file, in the form that `xarray.Dataset` also takes."""

    dimensions: tuple[str, ...]
    values: Array
    attributes: dict[str, str]


class Contents(NamedTuple):
    """All that a file holds."""

    variables: Mapping[str, Variable]
    attributes: Mapping[str, str | int]
    version: int = FORMAT_VERSION


def write_netcdf(contents: Contents, path: Path) -> None:
    """Replace `path` by the contents, marked with the format's version."""
    large = any(8 * each.values.size > OFFSET_FORMAT_BYTES for each in contents.variables.values())
    dataset = netCDF4.Dataset(
        "in-memory", "w", format="NETCDF3_64BIT_DATA" if large else "NETCDF3_64BIT_OFFSET", memory=1
    )
    dataset.set_fill_off()
    stamp = {"history": f"written by hpc_wxctl {__version__}", "format_version": contents.version}
    dataset.setncatts({**contents.attributes, **stamp})
    for name, (dimensions, values, attributes) in contents.variables.items():
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in dataset.dimensions:
                dataset.createDimension(dimension, size)
        kind = "f4" if values.dtype == np.float32 else "f8"
        dataset.createVariable(name, kind, dimensions).setncatts(attributes)
    for name, variable in contents.variables.items():  # last, or each definition would move them
        dataset[name][:] = variable.values
    with replacing(path) as draft:
        draft.write_bytes(dataset.close())


@contextmanager
def reading_netcdf(path: Path, newest: int) -> Iterator[netCDF4.Dataset]:
    """One of our files. Whatever the block fails to find or decode in it counts as damage."""
    try:
        with path.open("rb") as file:
            image = bytearray(os.fstat(file.fileno()).st_size + READ_AHEAD_BYTES)
            file.readinto(image)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        with netCDF4.Dataset("in-memory", memory=image) as dataset:
            dataset.set_auto_maskandscale(False)
            check_version(path, dataset.format_version, newest)
            yield dataset
    except (OSError, RuntimeError, AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            f"{path} is damaged; `wxctl run` writes it again from the stored model runs"
        ) from None


def perturbation_contents(outcome: Outcome, answer: Answer) -> Contents:
    """Each controlled variable's increment under its name, as (z, y, x) or (time, z, y, x)."""
    changes = {name: outcome.change(answer, name) for name in outcome.fields}
    variables = gridded(outcome, changes, "increment to", lambda own: own)
    heading = "Perturbation" if outcome.times else "Initial perturbation"
    return Contents(variables, _attributes(heading, outcome, answer), 2 if outcome.times else 1)


def rainfall_contents(outcome: Outcome, answer: Answer) -> Contents:
    """The outputs as (y, x): uncontrolled, predicted and verified, and the goal's two sides."""
    surface = outcome.surface
    variables, about = _on_surface(surface)
    arrays = [
        ("nominal", outcome.nominal, "uncontrolled run"),
        ("predicted", answer.predicted, "controlled, as the linear model predicts"),
        ("verified", answer.verified, "controlled, on the nonlinear model"),
        ("lower", answer.lower, "least that the goal allows"),
        ("upper", answer.upper, "most that the goal allows"),
    ]
    for part, (before, after) in effects(outcome, answer).items():
        if part in (FALLEN, EARLIER, LATE, LONGER):
            arrays.append((f"nominal_{part}", before, f"uncontrolled {title(outcome, part)}"))
            arrays.append((f"verified_{part}", after, f"controlled {title(outcome, part)}"))
    for name, outputs, meaning in arrays:
        if outputs is not None:
            values = np.where(np.isfinite(outputs), outputs, np.nan).reshape(surface.shape)
            variables[name] = Variable(("y", "x"), values, {"long_name": meaning, **about})
    whose = " of the unperturbed state" if answer.planned else ""
    return Contents(variables, _attributes(f"Accumulated rainfall{whose}", outcome, answer))


def outputs_contents(outcome: Outcome, answer: Answer) -> Contents:
    """Each named output as (y, x), or (start, y, x) for a sliding window, in each of three runs."""
    variables: dict[str, Variable] = {}
    runs = {
        "nominal": outcome.named,
        "predicted": answer.named_predicted,
        "verified": answer.named_verified,
    }
    for block in outcome.surface.others:
        axes, about = _on_surface(block)
        plane: tuple[str, ...] = ("y", "x")
        shape = list(block.shape)
        if block.shape == outcome.surface.shape:
            variables |= axes
        else:
            plane, shape = (f"{block.name}_cell",), [block.size // block.maps]
        if block.starts is not None:
            plane, shape = (f"{block.name}_start", *plane), [block.maps, *shape]
            variables[plane[0]] = Variable(plane[:1], block.starts, TIME)
        for run, outputs in runs.items():
            if block.name in outputs:
                values, meaning = outputs[block.name].reshape(shape), {"long_name": block.meaning}
                variables[f"{block.name}_{run}"] = Variable(plane, values, about | meaning)
    return Contents(variables, _attributes("Named outputs", outcome, answer))


def storm_contents(outcome: Outcome, answer: Answer) -> Contents | None:
    """The rain so far, and frames of the air, without control and with it; None if not recorded."""
    if not (outcome.evolution and (storm := answer.evolution)):
        return None
    variables, rain = _on_surface(outcome.surface)
    for name, times in (("time", storm.times), ("rain_time", storm.rain_times)):
        variables[name] = Variable((name,), times, TIME)
    grid = Field("", storm.theta, storm.z, storm.y, storm.x, lon=storm.lon, lat=storm.lat)
    axes = {"z": "z"} if storm.is_slice else {}
    for axis in "yx":  # the outputs may cover less of the model's grid, or coarser cells
        same = np.array_equal(getattr(storm, axis), getattr(outcome.surface, axis))
        axes[axis] = axis if same else f"{axis}_model"
    variables |= {name: _coordinate(name, grid, axis) for axis, name in axes.items()}
    located = _locate(grid, (axes["y"], axes["x"]), "model", variables, ())
    for run, each in (("nominal", outcome.evolution), ("verified", storm)):
        values = each.rain.reshape(-1, *outcome.surface.shape)
        about = rain | {"long_name": f"{run} rainfall since time 0"}
        variables[f"{run}_rain"] = Variable(("rain_time", "y", "x"), values, about)
        for name, (units, standard, on_map) in STORM_FIELDS.items():
            values, meaning = getattr(each, name).astype(np.float32), f"{run} {name}"
            if not storm.is_slice:
                values, meaning = values[:, 0], f"{meaning}, {on_map}"
            about = {"long_name": meaning, "units": units} | located
            about |= {"standard_name": standard} if standard else {}
            variables[f"{run}_{name}"] = Variable(("time", *axes.values()), values, about)
    return Contents(variables, _attributes("The storm", outcome, answer))


def members_contents(outcome: Outcome, answer: Answer, evidence: Evidence) -> Contents:
    """Each member's outputs as (member, y, x), and its misses and cuts; NaN for a failed run."""
    variables, about = _on_surface(outcome.surface)
    variables["member"] = Variable(("member",), np.array(evidence.names), {})
    for name in ("uncontrolled", "controlled", "placebo"):
        if (outputs := getattr(evidence, name)) is not None:
            values = outputs.reshape(-1, *outcome.surface.shape)
            variables[name] = Variable(("member", "y", "x"), values, about)
    figures = evidence.summary()
    for name in ("misses", "cuts", "placebo_misses", "placebo_cuts"):
        if name in figures:
            variables[name] = Variable(("member",), np.array(figures[name]), {"units": "1"})
    heading = f"Accumulated rainfall of the {evidence.kind} members"
    return Contents(variables, _attributes(heading, outcome, answer))


def variants_contents(outcome: Outcome, answer: Answer) -> Contents:
    """Each variant's outputs as (variant, y, x), and its figures; NaN for a failed run."""
    variables, about = _on_surface(outcome.surface)
    variants, shape = answer.variants, (-1, *outcome.surface.shape)
    variables["variant"] = Variable(("variant",), np.array([each.name for each in variants]), {})
    for run, name in enumerate(("uncontrolled", "controlled")):
        values = np.reshape([each.outputs[run] for each in variants], shape)
        variables[name] = Variable(("variant", "y", "x"), values, about)
    for name in ("cut", "survives", "miss"):
        values = np.array([getattr(each, name) for each in variants])
        variables[name] = Variable(("variant",), values, {"units": "1"})
    return Contents(variables, _attributes("Accumulated rainfall of the variants", outcome, answer))


def _on_surface(surface: Surface) -> tuple[dict[str, Variable], dict[str, str]]:
    """The coordinates of outputs, and their attributes."""
    variables = {axis: _coordinate(axis, surface, axis) for axis in "yx"}
    about = {"units": surface.units} | _locate(surface, ("y", "x"), "", variables, ())
    if surface.is_rain:
        about["standard_name"] = "lwe_thickness_of_precipitation_amount"
    return variables, about


def gridded(
    outcome: Outcome, arrays: Mapping[str, Array], long_name: str, units: Callable[[str], str]
) -> dict[str, Variable]:
    """Arrays on the controlled variables' points. `units` makes theirs from the variable's.

    `long_name` is what comes before the variable in each one's description.
    """
    variables: dict[str, Variable] = {}
    names: dict[str, str] = {}
    for name in arrays:
        names[name] = _unused(_legal(name), names.values())
    dimensions: dict[str, list[str]] = {name: [] for name in arrays}
    for axis in AXES:
        known: dict[tuple[bytes, bool], str] = {}
        for name in sorted(arrays, key=lambda name: _stagger(outcome, outcome.fields[name], axis)):
            field = outcome.fields[name]
            points = np.asarray(getattr(field, axis), dtype=np.float64).tobytes()
            line = points, axis == "z" and field.downward
            if line not in known:
                wanted = f"{axis}_{names[name]}" if known else axis
                dimension = known[line] = _unused(wanted, [*names.values(), *variables])
                variables[dimension] = _coordinate(dimension, field, axis)
            dimensions[name].append(known[line])
    when = (_unused("time", [*names.values(), *variables]),) if outcome.times else ()
    for dimension in when:
        variables[dimension] = Variable(when, np.array(outcome.times), TIME)
    located = {}
    for name in sorted(arrays, key=lambda name: dimensions[name][1:]):  # cell centres first
        field, plane = outcome.fields[name], tuple(dimensions[name][1:])
        located[name] = _locate(field, plane, names[name], variables, names.values())
    for name, values in arrays.items():
        meaning = f"{long_name} {name}" if when else f"{long_name} the initial {name}"
        about = {"long_name": meaning, "units": units(outcome.fields[name].units)} | located[name]
        if periods := outcome.periods.get(name):
            spans = " and ".join(f"from {each.start:g} to {each.end:g} s" for each in periods)
            about["comment"] = f"the whole of a change that is made at a steady rate {spans}"
        variables[names[name]] = Variable(
            (*when, *dimensions[name]), outcome.as_filed(values), about
        )
    return variables


def _stagger(outcome: Outcome, field: Field, axis: str) -> tuple[bool, int, float]:
    """Sorts the air's cell centres, which get the plain axis name, before faces and depths."""
    points = getattr(field, axis)
    apart = (
        field.downward
        if axis == "z"
        else not np.array_equal(points, getattr(outcome.surface, axis))
    )
    return apart, len(points), points[-1]


def _coordinate(dimension: str, grid: Field | Surface, axis: str) -> Variable:
    units = grid.length_units
    about = {"long_name": f"{axis} index" if units == "1" else axis, "units": units}
    if units != "1":
        about["axis"] = axis.upper()
        if isinstance(grid, Field) and axis == "z":
            about["positive"] = "down" if grid.downward else "up"
        else:
            about["standard_name"] = f"projection_{axis}_coordinate"
    return Variable((dimension,), np.asarray(getattr(grid, axis), dtype=np.float64), about)


def _locate(
    grid: Field | Surface,
    plane: tuple[str, ...],
    owner: str,
    variables: dict[str, Variable],
    taken: Iterable[str],
) -> dict[str, str]:
    """Add a grid's longitude and latitude unless they are there; return the attribute for them."""
    if grid.lon is None or grid.lat is None:
        return {}
    names = []
    for degrees, meaning, units in (
        (grid.lon, "longitude", "degrees_east"),
        (grid.lat, "latitude", "degrees_north"),
    ):
        about = {"standard_name": meaning, "units": units}
        others = {name: each for name, each in variables.items() if each.attributes == about}
        same = (
            name
            for name, each in others.items()
            if each.dimensions == plane and np.array_equal(each.values, degrees)
        )
        wanted = meaning[:3] + (re.sub(r"\s", "_", f"_{owner}") if others else "")
        name = next(same, None) or _unused(wanted, [*taken, *variables])
        variables[name] = Variable(plane, degrees, about)
        names.append(name)
    return {"coordinates": " ".join(names)}


def _legal(name: str) -> str:
    """The name with `_` for what netCDF forbids: slashes, control codes, and some ends."""
    return re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $|^$", "_", name)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _attributes(contents: str, outcome: Outcome, answer: Answer) -> dict[str, str]:
    remarks = {
        "comment": answer.notes,
        "warnings": case_warnings(outcome) + warnings(outcome, answer),
    }
    return {
        "Conventions": "CF-1.8",
        "title": NOT_A_SOLUTION
        if answer.status == "infeasible"
        else f"{contents} for {answer.name}",
        "source": outcome.model,
        "problem": answer.name,
        "goal": answer.goal,
        "norm": answer.norm_name,
        "status": answer.status,
        **{name: "\n".join(lines) for name, lines in remarks.items() if lines},
    }
