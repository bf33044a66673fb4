"""The fitted constants of the error model, in one place.

The model's formulas and bounds are in the modules beside this one. These numbers make up for what
the formulas cannot know.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass
class Factors:
    """Each multiplies one predicted error, and those add in squares.

    `python -m experiments.calibration` makes them anew, as the least that cover nearly all draws.
    """

    dispersion: float = 1.08  # of the phase along a wave's path
    phase_at_points: float = 26.0  # the radians of travel whose dispersion a point adds
    interpolation: float = 3.0  # at the sources and the receivers together
    stray_waves: float = 1.0  # which aliasing sends to receivers that the true waves miss
    cut: float = 2.21  # of the wavelets, for a window that starts late
    lost_reflections_1d: float = 1.49  # which the filter takes; also those of a beam or a tone
    lost_reflections: float = 0.3  # the same for other waves in 2D and 3D
    lost_window: float = 0.763  # the same in a window that holds only echoes
    lost_delay: float = 0.68  # which the filtered details would have caused, at second order
    near_interface: float = 4.32  # at a point beside a jump in the speed
    near_images: float = 0.44  # at a receiver beside both a source and an interface
    near_slopes: float = 2.14  # at a force or a geophone beside any jump
    density: float = 1.84  # at a jump in the density, without links
    near_density: float = 0.601  # at a point beside one
    links: float = 0.85  # at a jump in the density, with links
    oblique_links: float = 0.012  # what those leave of the first order
    near_links: float = 0.322  # at a point beside one
    # The rest are gains, each for a trait of the problem that goes from 0 to 1. An error counts for
    # more in a weak trace, which most of these traits make likely.
    stencil_multipoles: float = 0.792  # sources that cancel in some directions
    stencil_1d: float = 0.481  # where every wave attains the bound
    stencil_few: float = 0.843  # so few receivers that one unlucky trace is not averaged away
    medium_few: float = 5.26
    medium_multipoles: float = 4.04
    medium_angles: float = 1.0  # in 2D and 3D, where a wave may graze an interface
    medium_late: float = 3.66  # a window that may hold only late multiples
    medium_fading: float = 0.662  # a narrow band, in which echoes can cancel

    def gain(self, traits: Mapping[str, float], group: str) -> float:
        """The factor on the errors of the "stencil" or of the "medium"."""
        own = (name for name in traits if name.startswith(group))
        return math.hypot(1, *(getattr(self, name) * traits[name] for name in own))


FACTORS = Factors()

# These were chosen by eye, from the same draws. The factors above are fitted with them in place.
PML_SHARE = 0.25  # of the accuracy, for each absorbing side's reflection
LOST_WAVE = 2.0  # the error of a wave that the mesh cannot carry: its loss, and what rings instead
LAST_GOOD_THETA = 2.26  # the medium's shorter ripples put the field where the stencil is poor
LEAST_DIFFUSE = 0.1  # the amplitude that is planned for in any direction, for the field's sake
UNSEEN_WAVES = 2.5  # their amplitude over the result's, for a field or for initial data
LEAST_COSINE = 0.9  # between a ray and any axis, if the medium may bend the ray toward it
LEAST_PATH_SHARE = 0.25  # of a diffuse wave's path, in a slow region outside the survey
WIDE_ANGLE_ECHOES = 2.5  # their amplitude, over the greatest jump in ln(speed)
SURE_ECHOES = 0.01  # the share of their energy that is counted on to hide a direct wave's error
ECHO_LIFETIME = 0.5  # over the time to cross the box
COUNTED_DECAY = 0.8  # the share of the least attenuation that is counted on
MANY_MODES = 8  # from which on a room's energy is that of the mean over the frequencies
ANISOTROPY = 3.0  # the relative change of a stencil's error with a direction cosine's square
MOST_BY_GHOSTS = 30  # an error cancels with its own ghost too, which limits what they make of it
MOST_BY_RIPPLES = 5  # the same for a ripple of the medium beside sources that cancel
SPEED_IMAGES = 0.15  # the reflection of a near field by a jump in the speed, beside the density's
RINGING = 8.0  # the cells over which that reflection's error spreads along an axis
RINGING_REACH = 20.0  # the cells past which it has died away
ERROR_LEAD = 6.0  # radians by which an error may run ahead of its wave
STEADY_WAVES = 1.5  # the same as UNSEEN_WAVES for a steady state
DUCT_CROSSINGS, ROOM_CROSSINGS = 3.0, 10.0  # for which its waves are first taken to stay
CUTOFF_CROSSINGS = 2.0  # the same for a mode of a duct, times its direction cosine along it
ROOM_TAILS = 0.2  # the energy in a room's far modes that the attenuation's fit allows for
