"""The adjoint against the model itself, in complex numbers and by differences. The tests use it."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_wxctl.core.grid import Array, Increment
from hpc_wxctl.models.builtin import BuiltinModel
from hpc_wxctl.models.builtin.air import DryForm, State
from hpc_wxctl.models.builtin.library import LIBRARY, Kernel, fastest_kernel, kernels

SIZES = {"DENS": 1e-3, "RHOT": 0.3, "MOMX": 0.5, "MOMY": 0.5, "MOMZ": 0.5}
SIZES |= {"QV": 2e-4, "QC": 1e-4, "QR": 1e-4}
COMPLEX_STEP = 2.0**-100
# The keys of a guide, and each scheme by itself.
MIRRORED = {"advection": "centred4", "numerical_diffusion": 2e-3, "limiter": True, "diffusivity": 0}
MIRRORED |= {"ice": True, "autoconversion": "berry", "phase_lag": 20, "turbulence": "horizontal"}
SCHEMES = {
    "upwind3": {"advection": "upwind3"},
    "centred4": {"advection": "centred4"},
    "numerical diffusion": {"numerical_diffusion": 2e-3},
    "limiter": {"limiter": True},
    "berry": {"autoconversion": "berry"},
    "kessler": {"microphysics": "kessler"},
    "tomita": {"microphysics": "tomita"},
    "ice": {"ice": True},
    "smagorinsky": {"turbulence": "smagorinsky"},
    "together": MIRRORED,
}


def built(folder: Path, *options: str) -> Kernel:
    """The core, compiled with other CMake options."""
    configure = ["-S", Path(__file__).parents[1], "-B", folder, *options]
    for arguments in (configure, ["--build", folder]):
        subprocess.run(["cmake", *arguments], check=True, stdout=subprocess.DEVNULL)
    return fastest_kernel(folder / LIBRARY.name)


def stirred(model: BuiltinModel, seed: int = 0) -> tuple[dict[str, Array], Array]:
    """A change to every value, which leaves none on a switch, and weights for the outputs."""
    random = np.random.default_rng(seed)
    changes = {
        name: size * random.uniform(0.1, 1, model.mesh.shape) for name, size in SIZES.items()
    }
    return changes, random.normal(size=model.mesh.shape[1:]).ravel()


def tangent(model: BuiltinModel, complex_core: Kernel, state: State, direction: State) -> Array:
    """The rainfall's derivative along a direction, exact to round-off."""
    core, domain = model.integrator, model.domain
    step = domain.moved(Increment.of(direction))
    moved = {
        name: values + 1j * COMPLEX_STEP * step.added_to(name, 0 * values)
        for name, values in domain.embedded(state).items()
    }
    start = core.beginning(DryForm.of(moved))
    complex_core.advance(
        core.setup(), core.levels, start.departures.view(float), start.rain.view(float)
    )
    return domain.inside(core.layout.turned(start.rain)[0]).imag.ravel() / COMPLEX_STEP


def dot_product_errors(model: BuiltinModel, complex_core: Kernel) -> dict[tuple[str, str], float]:
    """⟨Mᵀw, d⟩ against ⟨w, Md⟩ for random w and d, by instruction set and variable."""
    (changes, weights), (directions, _) = stirred(model), stirred(model, 1)
    state = {name: model.state[name] + changes[name] for name in changes}
    slopes = {
        name: weights @ tangent(model, complex_core, state, {name: direction})
        for name, direction in _acting(model, directions).items()
    }
    return {
        (kernel, name): abs(np.vdot(gradient[name], directions[name]) / slope - 1)
        for kernel, gradient in _gradients(model, weights, changes)
        for name, slope in slopes.items()
    }


def difference_errors(model: BuiltinModel, share: float = 1e-6) -> dict[tuple[str, str], float]:
    """The gradient against central differences, whose step is a share of `SIZES`."""
    (changes, weights), (directions, _) = stirred(model), stirred(model, 1)
    errors = {}
    for kernel, gradient in _gradients(model, weights, changes):
        for name, sizes in _acting(model, directions).items():
            # With other signs, the slope could cancel down to the differences' round-off.
            step = share * np.copysign(sizes, gradient[name])
            ends = (Increment.of(changes | {name: changes[name] + h}) for h in (step, -step))
            high, low = (model.forecast(end).rainfall.ravel() for end in ends)
            errors[kernel, name] = abs(
                2 * np.vdot(gradient[name], step) / (weights @ (high - low)) - 1
            )
    return errors


def _acting(model: BuiltinModel, directions: State) -> State:
    """The wind through a slice has no effect."""
    return {name: d for name, d in directions.items() if name != "MOMX" or len(model.mesh.x) > 1}


def _gradients(model: BuiltinModel, weights: Array, changes: State) -> Iterator[tuple[str, State]]:
    for name, model.integrator.kernel in kernels().items():
        yield name, model.gradients(weights[None], Increment.of(changes))[1][0]
