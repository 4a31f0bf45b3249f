"""The `[model]` table of the built-in cloud model."""

from __future__ import annotations

from itertools import pairwise
from typing import ClassVar, Literal

from pydantic import Field, PrivateAttr, model_validator

from hpc_wxctl.case.outputs import Measuring
from hpc_wxctl.case.region import Area
from hpc_wxctl.case.section import CasePath, Section, Span

SET_BY_RESTART = ("nx", "ny", "nz", "dx", "dy", "top", "faces", "sounding", "profile", "bubbles")


class Bubble(Section):
    """A cosine-squared change of potential temperature, at constant pressure."""

    theta: float = Field(3.0, ge=-50, le=50, description="The change at the centre, in K.")
    x: float | None = Field(None, description="The centre, in metres; mid-domain if left out.")
    y: float | None = Field(None, description="The centre, in metres; mid-domain if left out.")
    z: float = Field(500.0, description="The centre's height, in metres.")
    radius_x: float = Field(4000.0, gt=0, description="In metres; no effect if `nx` is 1.")
    radius_y: float = Field(4000.0, gt=0, description="In metres; no effect if `ny` is 1.")
    radius_z: float = Field(3000.0, gt=0, description="In metres.")


class Profile(Section):
    """An analytic sounding: by default moist and tropical, with low-level shear."""

    surface_pressure: float = Field(1007.0, ge=500, le=1100, description="In hPa.")
    surface_theta: float = Field(
        300.0, ge=230, le=350, description="Potential temperature at the ground, in K."
    )
    stability: float = Field(
        4.2, ge=0, le=20, description="Rise of potential temperature in the troposphere, in K/km."
    )
    tropopause: float = Field(
        14000.0, gt=0, description="Height in metres above which the air is isothermal."
    )
    surface_humidity: float = Field(
        0.9,
        ge=0,
        le=0.98,
        description="Relative humidity at the ground. It falls linearly to a third of that at "
        "the tropopause.",
    )
    wind: float = Field(5.0, description="Wind along y above the shear layer, in m/s.")
    shear_depth: float = Field(
        1000.0, gt=0, description="Height in metres over which the wind grows from zero."
    )


class Buffer(Section):
    """A zone along the sides and under the lid, in which the air is nudged to its initial state."""

    x: float = Field(0.0, ge=0, description="Its width at either end of x, in metres.")
    y: float = Field(0.0, ge=0, description="Its width at either end of y, in metres.")
    z: float = Field(0.0, ge=0, description="Its depth under the lid, in metres.")
    time: float = Field(gt=0, description="Seconds in which a change decays at the boundary.")
    lid_time: float | None = Field(None, gt=0, description="The same at the lid, if it differs.")
    variables: tuple[Literal["U", "V", "W", "THETA", "QV", "QC", "QR"], ...] = Field(
        ("U", "V", "W", "THETA", "QV"), description="The variables that are nudged."
    )


class BuiltinSettings(Measuring):
    """The built-in cloud model. With no other key, it has the paper's grid, bubble and hour."""

    implementation: ClassVar[str] = "hpc_wxctl.models.builtin:BuiltinModel"
    mirror: ClassVar[str] = "hpc_wxctl.models.builtin.mirror:mirror"

    kind: Literal["builtin"] = Field(description="Selects the built-in cloud model.")
    duration: float | None = Field(
        None, gt=0, description="Seconds simulated; if left out, 3600 or that of `restart`."
    )
    time_step: float | None = Field(
        None,
        gt=0,
        description="The longest step in seconds; if left out, chosen from the grid and the wind.",
    )
    updraft: float | None = Field(
        None,
        gt=0,
        description="The fastest updraft in m/s at which the chosen step is stable; 42 if left "
        "out.",
    )
    nx: int = Field(1, ge=1, description="Cells along x. With 1, the domain is a y–z slice.")
    ny: int = Field(40, ge=1, description="Cells along y. With 1, the domain is an x–z slice.")
    nz: int | None = Field(
        None, ge=4, le=10_000, description="Levels of equal thickness, in place of the paper's 97."
    )
    dx: float | None = Field(None, ge=1, description="Cell size in metres; `dy` if left out.")
    dy: float = Field(500.0, ge=1, description="Cell size in metres.")
    top: float | None = Field(None, gt=0, description="Height of the lid in metres, with `nz`.")
    faces: tuple[float, ...] | None = Field(
        None,
        min_length=4,
        description="Height of each level's top in metres, as SCALE-RM's `FZ`, in place of `nz`.",
    )
    sounding: CasePath | None = Field(None, description="An `input_sounding` text file.")
    profile: Profile | None = Field(None, description="The analytic sounding, if there is no file.")
    bubbles: tuple[Bubble, ...] | None = Field(
        None, description="Warm or cold bubbles; the paper's if left out, and none if empty."
    )
    restart: CasePath | None = Field(
        None,
        description="A SCALE-RM `run.conf`, whose restart files give the grid and initial state.",
    )
    open_sides: bool | None = Field(
        None,
        description="Hold the air beyond the sides at its initial state, instead of making them "
        "periodic. With `restart`, this applies only to that case's open sides.",
    )
    rigid: bool | None = Field(
        None,
        description="Let only the initial wind through open sides, and no air through terrain. "
        "If left out, both yield to the pressure within each step.",
    )
    dry_inflow: bool | None = Field(
        None,
        description="The air beyond `rigid` open sides has no water, as `scale-rm_init` leaves it.",
    )
    buffer: Buffer | None = Field(None, description="Where the air is nudged to its initial state.")
    max_cells: int | None = Field(
        None, ge=500, description="A grid with more cells is coarsened to this many at most."
    )
    window: Span | None = Field(
        None,
        description="[start, end] of the accumulation in seconds, in place of `duration`.",
    )
    area: Area | None = Field(
        None, description="The surface cells whose rainfall is the outputs; by default all of them."
    )
    diffusivity: float = Field(
        100.0, ge=0, description="Eddy diffusivity of momentum, heat and water, in m²/s."
    )
    sponge: float = Field(
        0.25, ge=0, le=1, description="The share of the domain's depth in which w is damped."
    )
    advection: Literal["upwind3", "centred4", "upwind5"] | None = Field(
        None, description='"upwind3", "centred4" or, if left out, "upwind5".'
    )
    limiter: bool | None = Field(
        None, description="Carry water with Koren's limiter, in place of `advection`."
    )
    numerical_diffusion: float | None = Field(
        None,
        ge=0,
        description="The rate in 1/s at which fourth-order diffusion damps a wave of two cells in "
        "wind and heat.",
    )
    turbulence: Literal["smagorinsky", "horizontal"] | None = Field(
        None,
        description='"smagorinsky", or "horizontal" for the same eddy viscosity along levels only.',
    )
    smagorinsky_constant: float | None = Field(None, gt=0, description="0.13 if left out.")
    microphysics: Literal["tomita", "kessler"] | None = Field(
        None,
        description='"tomita" or "kessler" takes the rain and moist thermodynamics of that '
        'SCALE-RM scheme. If left out, rain follows Klemp and Wilhelmson, or "tomita" with '
        "`ice`.",
    )
    autoconversion: Literal["kessler", "berry"] | None = Field(
        None, description='"berry" or, if left out, "kessler".'
    )
    droplets: float | None = Field(
        None, ge=1, le=10_000, description="Per cm³, in Berry's autoconversion; 50 if left out."
    )
    ice: bool | None = Field(None, description="Cloud ice, snow and graupel.")
    phase_lag: float | None = Field(
        None,
        ge=0,
        description="Seconds by which condensation and freezing lag, with `microphysics` or `ice`.",
    )
    precision: Literal["single", "double"] | None = Field(
        None, description='"double" if left out. "single" is faster.'
    )

    _source: Measuring | None = PrivateAttr(None)

    @property
    def source(self) -> Measuring | None:
        """For a default guide, the model whose grid and initial state it takes."""
        return self._source

    def borrowing(self, source: Measuring) -> BuiltinSettings:
        settings = self.model_copy()
        settings._source = source
        return settings

    @model_validator(mode="after")
    def _agree(self) -> BuiltinSettings:
        defaults = type(self).model_fields
        given = [key for key in SET_BY_RESTART if getattr(self, key) != defaults[key].default]
        if self.restart and given:
            raise ValueError(f"restart sets the grid and the initial state; leave out {given[0]}")
        if self.window and self.duration:
            raise ValueError("give window or duration, not both")
        if self.time_step and self.updraft:
            raise ValueError("give time_step or updraft, not both")
        if self.window and not 0 <= self.window[0] < self.window[1]:
            raise ValueError("window must start at 0 or later, and end after that")
        if self.dry_inflow and not self.rigid:
            raise ValueError("dry_inflow needs rigid = true")
        if self.sounding and self.profile:
            raise ValueError("give sounding or profile, not both")
        if self.faces and (self.nz or self.top):
            raise ValueError("give faces, or nz with top, not both")
        if (self.nz is None) != (self.top is None):
            raise ValueError("nz and top go together; give both")
        if any(low >= high for low, high in pairwise((0.0, *(self.faces or ())))):
            raise ValueError("faces must rise, and begin above the ground, which is left out")
        return self
