"""Pictures follow the problem's units, and take the user's own panels, scales and zoom."""

import nibabel
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import cwave_petsc as cw
from cwave_petsc import plots

TANK = cw.Problem(cw.Mesh((30, 20), (60, 40)), 9, speed=1.5, units="mm,us")
X, Z = np.meshgrid(*TANK.mesh.nodes, indexing="ij")
SPOT = np.exp(-((X - 20) ** 2 + (Z - 5) ** 2))
STRIP = cw.Transducer(cw.Disc((15, 1), (0, 1), 10), cw.Harmonic(1))


def labels(figure):
    figure.draw_without_rendering()
    panels = [one for panel in figure.axes for one in (panel, *panel.child_axes)]
    return [text for x in panels for text in (x.get_xlabel(), x.get_ylabel()) if text]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, ["x (mm)", "z (mm)", "speed (mm/µs)"]),
        ({"units": "km,s"}, ["x (km)", "depth (km)", "speed (km/s)"]),
        ({"units": None}, ["x", "y", "speed"]),
        ({"density": 1000 + 50 * SPOT}, ["x (mm)", "z (mm)", "density"]),
    ],
)
def test_the_model_shows_what_varies_in_the_problems_units(changes, expected):
    assert labels(plots.plot_model(TANK.replace(**changes))) == expected


def test_each_property_that_varies_has_a_panel():
    found = labels(plots.plot_model(TANK.replace(speed=1.5 + Z / 99, quality=20 + X, density=9)))
    assert [x for x in found if x[0] not in "xz"] == ["speed (mm/µs)", "Q"]


def test_a_pressure_is_labelled_in_its_multiple():
    figure = plots.plot_steady(TANK.replace(sources=STRIP), 3e5 * SPOT)
    assert labels(figure)[-1] == "amplitude (kPa)"
    assert "300" in [x.get_text() for x in figure.axes[-1].get_yticklabels()]


@pytest.mark.parametrize("draw", [plots.plot_image, plots.plot_map])
def test_a_bright_target_is_not_clipped(draw):
    assert draw(TANK, 7 * SPOT**9).axes[0].images[0].get_clim()[1] == 7


def test_decibels_a_range_and_a_zoom_in_a_panel_of_ones_own():
    left, right = (figure := Figure()).subplots(1, 2)
    assert plots.plot_image(TANK, -SPOT, ax=right, db=30, zoom=[(18, 22), (None, 20)]) is figure
    assert (right.get_xlim(), right.get_ylim(), left.images[:]) == ((18, 22), (20, 0), [])
    image = right.images[0]
    assert image.get_clim() == (-30, 0)
    assert image.get_array()[10, 6] == pytest.approx(20 * np.log10(np.exp(-1)))  # at (21, 5)
    plots.plot_field(TANK, SPOT, 1.0, ax=left, vmax=0.2, cmap="PuOr")
    assert (left.images[-1].get_clim(), left.images[-1].cmap.name) == ((-0.2, 0.2), "PuOr")
    intensity = plots.plot_steady(TANK, SPOT, "intensity", db=True).axes[0].images[0]
    assert intensity.get_array()[10, 42] == pytest.approx(10 * np.log10(np.exp(-1)))


def test_decibels_refer_to_the_whole_field():
    image = cw.plots.plot_map(TANK, SPOT, db=60, zoom=[(22, None), None]).axes[0].images[0]
    assert image.get_array().max() == pytest.approx(20 * np.log10(np.exp(-4)))


def test_a_gather_is_zoomed_in_place_and_time():
    problem, times = TANK.replace(receivers=np.linspace((29, 1), (0, 1), 30)), np.linspace(0, 9, 91)
    traces = np.outer(problem.receivers[:, 0], np.ones(91))
    panel = plots.plot_gather(problem, times, traces, zoom=[(5, 20), (2, 4)]).axes[0]
    assert panel.get_ylim() == pytest.approx((4, 2))
    assert panel.images[0].get_array()[0].tolist() == pytest.approx(list(range(5, 21)))
    assert panel.get_ylabel() == "time (µs)"


def test_only_the_elements_in_a_plane_are_drawn():
    elements = [cw.Transducer(cw.Disc((x, 10, 1), (0, 0, 1), 3), cw.Harmonic(1)) for x in (5, 15)]
    problem = cw.Problem(cw.Mesh((20, 20, 30), 10), speed=1.5, sources=elements, units="mm,us")
    panels = plots.plot_steady(problem, np.ones((11,) * 3), through=(10, 10, 24)).axes[:3]
    assert [any(len(line.get_xdata()) for line in x.lines) for x in panels] == [True, False, False]


@pytest.mark.parametrize("flip", [1, -1])
def test_a_head_is_upright_also_when_it_is_loaded(flip, tmp_path):
    """Its bone lies at the scanner's greatest z, and so at the top of the picture."""
    voxels = np.zeros((6, 6, 30), np.uint8)
    voxels[..., 25:] = 1
    image = nibabel.Nifti1Image(voxels[..., ::flip], np.diag([5, 5, flip, 1]))
    image.to_filename(tmp_path / "head.nii")
    head = cw.read_labels(tmp_path / "head.nii", "water,2800/1850")
    other = cw.Mesh(head.mesh.lengths, 8, head.mesh.origin)
    result = cw.solve(cw.Problem(other, 0.5, **head.medium("us")))
    result.save(tmp_path / "r.h5")
    for one in (result, cw.load(tmp_path / "r.h5")):
        panel = plots.plot_model(one.problem, plane="xz", quantity="speed").axes[0]
        panel.figure.set_dpi(50)
        panel.figure.savefig(tmp_path / "a.png")
        height, (x, y) = panel.figure.bbox.height, panel.transAxes.transform((0.5, 0.95))
        red, green, _ = Image.open(tmp_path / "a.png").convert("RGB").getpixel((x, height - y))
        assert (red > 200, green > 200, panel.get_ylabel()) == (True, True, "z (mm)")


@pytest.mark.parametrize(
    ("view", "words"),
    [
        ({"zoom": [(40, 50), None]}, "shows nothing"),
        ({"zoom": (1, 2)}, "a pair"),
        ({"zoom": 2}, "a pair"),
        ({"vmax": "5kPa"}, "finite number"),
        ({"plane": "xy"}, "is 2D"),
        ({"dB": 20}, "Did you mean db"),
        ({"db": -20}, "positive"),
        ({"vmin": 2, "vmax": 1}, "from 2 to 1"),
        ({"ax": [1, 2]}, "Give ax"),
    ],
)
def test_a_bad_view_is_refused(view, words):
    with pytest.raises(cw.InputError, match=words):
        plots.plot_map(TANK, SPOT, **view)
