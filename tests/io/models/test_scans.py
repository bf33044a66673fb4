"""CTs and their mappings, cropping, and maps on a scan's own voxels."""

import json
import shlex

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import mpi_comm, on_first_rank
from tests.support import launch

HU = np.array([-1000, -60, 40, 200, 500, 1000, 3000])


def saved(folder, values, affine=None, name="ct.nii.gz"):
    image = nibabel.Nifti1Image(values, np.eye(4) if affine is None else affine)
    on_first_rank(mpi_comm(), lambda: image.to_filename(folder / name))
    return folder / name


def layers(folder):
    return saved(folder, np.broadcast_to(HU.astype(np.int16), (3, 3, 7)))


def profile(scan, name):
    return scan.medium("us")[name](*scan.mesh.nodes)[1, 1]


def test_the_published_mapping(tmp_path):
    """The densities are those of k-Wave's hounsfield2density, within water's and 2100."""
    scan = cw.read_ct(layers(tmp_path))
    density = [1000, 1000, 1048.2, 1153.0, 1342.7, 1673.9, 2100]
    assert profile(scan, "density") == pytest.approx(density, abs=0.1)
    assert profile(scan, "speed") == pytest.approx(
        [1.5, 1.5, 1.561, 1.7, 1.953, 2.393, 2.96], abs=1e-3
    )
    assert profile(scan, "attenuation").tolist() == [0, 0.6, 0.6, 0.6, 13.3, 13.3, 13.3]
    regions = scan.medium()["tissues"].regions(scan.mesh)
    assert {name: HU[mask[1, 1]].tolist() for name, mask in regions.items()} == {
        "water": [-1000], "soft tissue": [-60, 40, 200], "trabecular": [500],
        "cortical": [1000, 3000],
    }  # fmt: skip


def test_a_mapping_of_ones_own_is_a_table_or_a_function(tmp_path):
    (table := tmp_path / "map.csv").write_text(
        "HU,speed (km/s),density,attenuation,name,conductivity (W/m/K),specific heat,"
        "perfusion (ml/min/kg)\n"
        "2000,3.1,2200,10,skull,0.3,1400,12\n0,1.5,1000,0,gel,0.6,4000,0\n"
    )
    shares, path = (HU / 2000).clip(0, 1), layers(tmp_path)
    by_function = cw.read_ct(path, lambda hu: (1500 + 0.8 * hu.clip(0, 2000), 1000))
    for scan in (by_function, tabled := cw.read_ct(path, table)):
        assert profile(scan, "speed") == pytest.approx(1.5 + 1.6 * shares)
    assert "attenuation" not in by_function.medium()
    assert profile(tabled, "attenuation") == pytest.approx(10 * shares)
    assert tabled.medium()["tissues"].tissues[1][4:] == pytest.approx((0.3, 1400, 12 * 2200 / 6e7))


def test_a_mapping_that_would_be_misread_is_refused(tmp_path):
    (table := tmp_path / "map.csv").write_text(
        "HU,speed,density,specific heat\n0,1500,1000,4178\n2000,3100,2200,1313\n"
    )
    with pytest.raises(cw.InputError, match="Add a column name"):
        cw.read_ct(layers(tmp_path), table)
    with pytest.raises(cw.InputError, match="speed in m/s"):
        cw.read_ct(layers(tmp_path), lambda hu: (1.5, 1000))


def test_a_tissue_is_hottest_where_it_meets_the_bone(tmp_path):
    """A bone of the width 2a, with the heat Q. While no heat has reached its other face, a face is
    at Q·t/(d·C) times the bone's share of the two effusivities √(k·d·C)."""
    labels = np.broadcast_to((abs(np.arange(121) - 60) < 30).astype(np.uint8), (3, 1, 121))
    scan = cw.read_labels(saved(tmp_path, labels, np.diag([1, 1, 0.25, 1])), "skin,cortical")
    problem = cw.Problem(scan.mesh, **scan.medium("us"))
    found = cw.solve_heating(problem, 1e6 * labels[:, 0], 20, perfusion=0).by_tissue["skin"]
    bone, skin = np.sqrt([0.32 * 1850 * 1313, 0.37 * 1090 * 3391])
    assert found.rise == pytest.approx(2e7 / (1850 * 1313) * bone / (bone + skin), 0.02)
    assert abs(found.position[1] - 15) == pytest.approx(7.375)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("0,0,2:0,0,-9:6", "lies in the bone"),
        ("0,0,6:0,0,-9:6 -wave_targets 0,0,-30", "outside the scan"),
    ],
)
def test_a_beam_in_the_wrong_place_is_warned_of(more, words, tmp_path):
    given = (
        f"check -wave_steady -wave_ct {head(tmp_path, 'plain')} -wave_crop 7 -wave_frequency 0.3 "
        f"-wave_amplitude 0.1MPa -wave_absorb all -wave_pictures false -wave_bowl {more}"
    )
    done = launch("-m", "cwave_petsc", *given.split(), cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (0, True)


def test_values_that_are_no_hounsfield_units_are_objected_to(tmp_path):
    with pytest.raises(cw.InputError, match="no bone"):
        cw.read_ct(saved(tmp_path, np.ones((3, 3, 3), np.int16)))
    with pytest.warns(cw.WaveWarning, match="1000 had been added"):
        cw.read_ct(saved(tmp_path, np.resize(np.int16([-2000, 1020, 1040, 2200]), (3, 3, 8))))


@pytest.mark.parametrize(
    "read", [cw.read_ct, lambda path: cw.read_labels(path, ["brain"] * 6 + ["cortical"])]
)
def test_a_cropped_scan_keeps_its_voxels_and_is_water_past_them(read, tmp_path):
    whole = read(layers(tmp_path))
    scan = whole.cropped((0, 0, 4.5), (2, 2, 8.2))
    assert scan.mesh == cw.Mesh((2, 2, 5), (2, 2, 5), (0, 0, 4))
    assert profile(scan, "speed").tolist() == [*profile(whole, "speed")[4:], 1.5, 1.5, 1.5]
    assert profile(scan, "attenuation")[3:].tolist() == [0, 0, 0]
    assert scan.medium()["tissues"].regions(scan.mesh)["water"][1, 1].tolist() == [0, 0, 0, 1, 1, 1]
    assert whole.padded(2).mesh.origin == (-2, -2, -2)
    bowl = cw.Bowl((1, 1, 12), (1, 1, 3), 6)
    assert whole.around([bowl], margin=1).mesh == cw.Mesh((8, 8, 11), (8, 8, 11), (-3, -3, 2))
    with pytest.raises(cw.InputError, match="misses the scan"):
        whole.cropped((10, 0, 0), (20, 2, 2))


def affines():
    turned = np.eye(4)
    turned[:3, :3] = Rotation.from_euler("xyz", (12, -20, 8), degrees=True).as_matrix()
    plain = nibabel.affines.from_matvec(np.diag([0.8, 0.9, 1.0]), (-9, -8, -12))
    swapped = np.array([[0, 0, -0.8, 9], [0.9, 0, 0, -8], [0, -1, 0, 12], [0, 0, 0, 1]])
    return {"plain": plain, "flipped": swapped, "tilted": turned @ swapped}


@pytest.mark.filterwarnings("ignore:.*lies obliquely")
@pytest.mark.parametrize("name", affines())
@pytest.mark.parametrize("refine", [1, 2])
def test_a_map_lies_on_the_voxels_that_it_came_from(name, refine, tmp_path, rng):
    """The map is the density, so it must be the mapping of the file's own values."""
    values = rng.integers(300, 1600, (9, 10, 11)).astype(np.int16)
    scan = cw.read_ct(path := saved(tmp_path, values, affines()[name]))
    low = np.add(scan.mesh.origin, (2, -3, 1))
    scan = scan.cropped(low, low + np.array([20, 8, 4]))
    mesh = cw.Mesh(scan.mesh.lengths, np.multiply(scan.mesh.cells, refine), scan.mesh.origin)
    problem = cw.Problem(mesh, **scan.medium("us"))
    cw.write_nifti(tmp_path / "map.nii", problem, problem.density(*mesh.nodes), outside=-1)
    found, given = nibabel.load(tmp_path / "map.nii"), nibabel.load(path)
    assert (found.shape, found.affine.tolist()) == (given.shape, given.affine.tolist())
    is_inside = (written := found.get_fdata()) > 0
    assert is_inside.sum() == (7 if name == "plain" else 9) * 7 * 5
    assert written[is_inside] == pytest.approx(0.66254 * (values[is_inside] + 1000) + 348.856)


def head(folder, name):
    """A plate of bone over a brain, in the scanner's coordinates. The scan ends just above it."""
    affine = affines()[name] @ np.diag([0.8, 0.8, 0.8, 1])
    shape = (36, 36, 36)
    affine[:3, 3] -= nibabel.affines.apply_affine(affine, np.subtract(shape, 1) / 2) + np.array(
        [0, 0, 6]
    )
    z = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))[..., 2]
    values = np.interp(z, [-0.5, 0.5, 2.5, 3.5], [40, 1200, 1200, -1000])
    return saved(folder, np.rint(values).astype(np.int16), affine, f"{name}.nii.gz")


@pytest.mark.slow
def test_one_command_goes_from_a_scan_to_its_temperature_however_it_is_stored(tmp_path):
    array = cw.Array.spherical((0, 0, 19), (0, 0, 0), 18, 24, 3.5)
    np.savetxt(tmp_path / "a.csv", [x.position for x in array], delimiter=",", header="X,Y,Z")
    found = {}
    for ranks, name in enumerate(affines(), 1):
        words = (
            f"steady -wave_ct {head(tmp_path, name)} -wave_scanner -wave_sources a.csv "
            "-wave_element disc,3.5 "
            "-wave_place 3,1,12 -wave_focus 1,-1,-7 -wave_steering conjugate -wave_crop 7 "
            "-wave_frequency 400kHz -wave_amplitude 200kPa -wave_absorb all -wave_accuracy 0.05 "
            f"-wave_heating 20 -wave_cooling 5s -wave_duty_cycle 30% -wave_hdf5 -wave_output {name}"
        )
        done = launch("-m", "cwave_petsc", *shlex.split(words), cwd=tmp_path, ranks=ranks)
        assert (done.returncode, done.stderr) == (0, "")
        assert all(
            word in done.stdout for word in ("target 1", "cortical", "CEM43", "in the scanner")
        )
        summary = json.loads((tmp_path / name / "summary.json").read_text())["steady"]
        state = cw.load(tmp_path / name)
        maps = {
            x: nibabel.load(tmp_path / name / f"{x}.nii.gz") for x in ("amplitude", "temperature")
        }
        points = nibabel.affines.apply_affine(
            maps["amplitude"].affine, np.argwhere(np.ones((36,) * 3))
        )
        amplitude, temperature = (x.get_fdata().ravel() for x in maps.values())
        peak = points[np.argmax(amplitude * (points[:, 2] < -2))]
        assert peak == pytest.approx(summary["focus_in_scanner"], abs=1)
        assert 0 < points[temperature.argmax(), 2] < 3
        assert temperature.max() == pytest.approx(37 + state.heating.by_tissue["cortical"].rise)
        assert state.figures().targets[0].pressure == summary["focus"]["pressure"]
        elements = np.loadtxt(tmp_path / name / "elements.csv", delimiter=",", skiprows=1)
        placed = [x.position for x in array.placed((3, 1, 12), (1, -1, -7))]
        assert elements[:, [0, 1, 2, 4]] == pytest.approx(np.c_[placed, [2e5] * 18], abs=1e-3)
        found[name] = *summary["focus_in_scanner"], state.focus().pressure, state.heating.rise.max()
    for other in found.values():
        assert other[:3] == pytest.approx(found["plain"][:3], abs=0.7)
        assert other[3:] == pytest.approx(found["plain"][3:], rel=0.15)


@pytest.mark.parallel
def test_a_labelled_head_is_heated_by_its_tissues_and_saved(shared_folder):
    labels = np.broadcast_to(np.digitize(np.arange(50), [34, 42]).astype(np.uint8), (50, 1, 50))
    path = saved(shared_folder, labels, np.diag([0.5, 1, 0.5, 1]))
    bowl = cw.Transducer(cw.Bowl((12, 28), (12, 10), 16), cw.Harmonic(0.5, 2e5))
    scan = cw.read_labels(path, "brain,cortical,skin").around([bowl], margin=4)
    problem = cw.Problem(scan.mesh, sources=bowl, absorb="all", **scan.medium("us"))
    state = cw.solve_steady(problem, accuracy=0.05, heating=5, duty_cycle=0.5)
    z = scan.mesh.nodes[1]
    tissue = np.broadcast_to(np.digitize(z, [16.9, 20.9, 24.6]), scan.mesh.shape)
    given = {
        "conductivity": (0.51, 0.32, 0.37, 0.6), "specific_heat": (3630, 1313, 3391, 4178),
        "perfusion": np.array([559 * 1040, 10 * 1850, 106 * 1090, 0]) / 6e7,
    }  # fmt: skip
    fields = {name: np.take(values, tissue) for name, values in given.items()}
    direct = cw.solve_heating(problem.replace(tissues=None), state.heat / 2, 5, **fields)
    assert state.heating.rise == pytest.approx(direct.rise, abs=1e-3 * direct.rise.max())
    assert direct.rise[tissue == 2].max() < state.heating.by_tissue["skin"].rise < direct.rise.max()
    assert list(state.figures().tissues) == ["brain", "cortical", "skin", "water"]
    state.save(shared_folder / "r.h5")
    loaded = cw.load(shared_folder / "r.h5")
    assert (loaded == state, repr(loaded.figures())) == (True, repr(state.figures()))
    assert loaded.to_xarray().dose.units == "min"
    mpi_comm().Barrier()
