"""Made-up models for the bench of searches, which take a millisecond for each run.

They have no physics. Rain is R = R₀·exp(V·(tanh(W·θ + b) − tanh b)), where each row of W is a small
wave packet upwind of the rain, and each column of V is a patch of ground that it wets or dries.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

SHAPE, SURFACE = (8, 16, 10), (8, 5)
PACKETS = 40
SWITCHES = 1500


def points(shape):
    """Cell centres in the unit box, as (cells, axes)."""
    return (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape


def bumps(shape, centres, widths):
    """A Gaussian about each centre, as (centres, cells)."""
    return np.exp(-0.5 * (((points(shape) - centres[:, None]) / widths) ** 2).sum(axis=2))


def packets(centres, random):
    """A wave under each of those Gaussians, of unit ℓ2 size."""
    waves = random.normal(0, (5, 8, 5), (len(centres), 3)) @ points(SHAPE).T
    phases = random.uniform(0, 2 * np.pi, (len(centres), 1))
    rows = bumps(SHAPE, centres, (0.14, 0.08, 0.12)) * np.cos(waves + phases)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class Shower:
    """A smooth model, or a rough one whose rain jumps a little wherever a switch is passed."""

    seed = 0
    jump = 0.0  # the typical size of a jump, as a share of the rain
    spread = 0.06  # of the members, in K

    def __init__(self):
        random = np.random.default_rng([self.seed, 0])
        storm = random.uniform(0.4, 0.6, 2)
        patches = storm + random.normal(0, 0.16, (PACKETS, 2))
        heights = random.uniform(0.05, 0.6, PACKETS)
        self.centres = np.column_stack([heights, patches - np.outer(0.1 + heights, (0.4, 0))])
        grain = random.lognormal(0, 0.25, np.prod(SHAPE))
        self.packets = 3 * packets(self.centres, random) * grain
        self.biases = random.normal(0, 0.6, PACKETS)
        self.patches = bumps(SURFACE, patches, 0.17).T * random.normal(0, 0.15, PACKETS)
        self.rain = 6 * bumps(SURFACE, storm[None], (0.2, 0.27))[0]
        self.switched = random.integers(PACKETS, size=SWITCHES)
        self.thresholds = random.uniform(-2, 2, SWITCHES)
        self.jumps = self.jump * random.standard_normal((len(self.rain), SWITCHES))

    def initial_state(self):
        return {"THETA": np.full(SHAPE, 300.0)}

    def members(self):
        noise = np.random.default_rng([self.seed, 1]).standard_normal((8, *SHAPE))
        noise = gaussian_filter(noise, (0, 1, 1.5, 1.5), mode="wrap")
        return [{"THETA": 300 + self.spread * each / noise.std()} for each in noise]

    def lifts(self, state):
        return self.packets @ (state["THETA"].ravel() - 300)

    def run(self, state):
        lifts = self.lifts(state)
        smooth = self.patches @ (np.tanh(lifts + self.biases) - np.tanh(self.biases))
        passed = 1.0 * (lifts[self.switched] > self.thresholds) - (self.thresholds < 0)
        return self.rain * np.exp(smooth + self.jumps @ passed)

    def adjoint(self, state, weights):
        """The gradient between the jumps."""
        slopes = np.cosh(self.lifts(state) + self.biases) ** -2
        pulls = (weights.ravel() * self.run(state)) @ self.patches * slopes
        return {"THETA": (pulls @ self.packets).reshape(SHAPE)}


class ShowerGuide(Shower):
    """A smooth relative of the shower of the same seed, with partly other packets and patches."""

    likeness = 0.4  # the correlation of each packet with the shower's
    displaced = 0.0  # how far its packets lie from the shower's, as a share of the domain

    def __init__(self):
        super().__init__()
        random = np.random.default_rng([self.seed, 2])
        centres = (self.centres + self.displaced * np.array([1, 1, 0])) % 1
        others = 3 * packets(centres, random)
        self.packets = self.likeness * self.packets + np.sqrt(1 - self.likeness**2) * others
        self.patches = self.patches * random.uniform(0.3, 1.7, PACKETS)
        # Its rain falls a cell further on, as one model's does beside another's.
        self.patches = np.roll(self.patches, SURFACE[1], axis=0)
        self.rain = np.roll(self.rain, SURFACE[1])
