"""Headers, units and extra rows: each is used, or skipped with a word, or refused."""

import re

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.io.text.geometry import read_geometry
from cwave_petsc.units import Units, find_unit

POINTS = np.array([[100.0, 40], [200, 50]])


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return path

    return save


@pytest.mark.parametrize(
    ("spellings", "size"),
    [
        ("ft Feet foot", 0.3048),
        ("um µm μm micron micrometres", 1e-6),
        ("km kilometers Kilometre", 1e3),
        ("ms msec millisecond", 1e-3),
        ("us usec µs microseconds", 1e-6),
        ("MHz megahertz", 1e6),
        ("mm/us mm/µs km/sec km.s^-1 km_s", 1e3),
        ("m/ns", 1e9),
        ("ftUS usft", 0.30480060960121924),
    ],
)
def test_units_as_people_spell_them(spellings, size):
    assert [find_unit(word).size for word in spellings.split()] == pytest.approx(
        [size] * len(spellings.split())
    )


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("x (feet),z (feet)\n100,40\n200,50", 0.3048),
        ("x [mm] z [mm]\n100 40\n200 50", 1e-3),
        ("```\nx （mm）,z （mm）\n１００,40\n200,50\n```", 1e-3),
        ("X/km;Z/km\n100;40\n200;50", 1e3),
        ("x in cm,depth in cm\n100,40\n200,50", 1e-2),
        ("xMm,zMm\n100,40\n200,50", 1e-3),
        ("x,z\nft,ft\n100,40\n200,50", 0.3048),
        ("name,x,z\n,(µm),(µm)\nA,100,40\nB,200,50", 1e-6),
        ("x,depth (m below sea level)\n100,40\n200,50", 1),
        ("# units: km\n100 40\n200 50", 1e3),
        ("Positions in feet\nx,z\n100,40\n200,50", 0.3048),
        ("100 mm,40 mm\n200 mm,0.05 m", 1e-3),
        ("100 km 40 km\n200 km 50 km", 1e3),
        ("Xkm,Zkm\n100,40\n200,50", 1e3),
        ("XFT ZFT\n100 40\n200 50", 0.3048),
        ("Zm,Xm\n40,100\n50,200", 1),
        ("depthkm,xkm\n40,100\n50,200", 1e3),
        ("gxmm,elevfeet\n30480,-40\n60960,-50", 0.3048),
        ("x,z\n100,40\n200,50\n# units: km", 1e3),
        ("# units: km\n100 40\n200 50 # in km\n# units: km", 1e3),
        ("x,elevation\n100,-40\n200,-50", 1),
        ("Station,Easting,Depth\nR 1,100,40\nR 2,200,50", 1),
        ("GroupX\tReceiverGroupElevation\n100\t-40\n200\t-50", 1),
        ("zr xr\n40 100\n50 200", 1),
        ("x,y,z\n100,7,40\n200,7,50", 1),
        ("name,x,z\nA,100,40\nB,200,50\nTotal,300,90", 1),
        ("name,x,z\nA,100,40\nB,200,50\n,300,90", 1),
        ("x,z\n100,40\n200,50\nTotal,300,90", 1),
        ("Survey 3, line x, 2020\n100,40,\n200,50,", 1),
        ("z,x,note\n40,100,\n50,200,", 1),
        ("2\n100 40\n200 50", 1),
        ("2\nx z\n100 40\n200 50\nEND", 1),
    ],
)
def test_a_table_gives_what_it_means(text, factor, saved):
    assert cw.read_positions(saved(text), 2, "m") == pytest.approx(factor * POINTS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sx,sz,gx,gz\n5,6,100,40\n5,6,200,50", "We take the receivers"),
        ("x,y,elevation\n100,1,-40\n200,2,-50", "we take 'x', 'elevation' .* skip 'y'"),
        ("x,z,depth\n100,1,40\n200,2,50", "we take 'x', 'depth' .* skip 'z'"),
        ("x,y,z\n100,1,40\n200,2,50", "skip 'y'"),
        ("x,z,gain\n100,40,2\n200,50,2", "no use for 'gain'"),
        ("z,x,delay\n40,100,\n50,200,", "Its column 'delay' is empty"),
        ("x_old,z\n100,40\n200,50", "'old' means nothing"),
        ("Weitekm,Tiefekm\n100,40\n200,50", "not understand 'Weitekm', 'Tiefekm'"),
        ("x,Zin\n100,40\n200,50", "not understand 'Zin'"),
        ("Zkm,Xkm\n100 40\n200 50", "not understand 'Zkm', 'Xkm'"),
        ("xm,x,z\n1,100,40\n2,200,50", "no use for 'xm'"),
        ("100,40\n# units: km\n200,50", "skip 'units: km' on line 2"),
        ("100,40\n200,50\n# depths in feet", "skip 'depths in feet' on line 3"),
        ("100,40\n200,50\n# units: leagues", "skip 'units: leagues' on line 3"),
        ("# units: m\n100,40\n200,50\n# units: km", "skip 'units: km' on line 4"),
    ],
)
def test_a_choice_is_made_with_a_word(text, words, saved):
    with pytest.warns(cw.WaveWarning, match=words):
        assert cw.read_positions(saved(text), 2, "m") == pytest.approx(POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (furlongs),z\n1,2", "'furlongs', which is no unit of length"),
        ("x (100 m),z\n1,2", "'100 m', which is no unit"),
        ("x,z\n1,\n2,", "Its column 'z' is empty"),
        ("x,z\n,1\n,2", "'' in 'x'"),
        ("x_px,z_px\n1,2", "'px'"),
        ("x,z\ncubits,cubits\n1,2", "'cubits'"),
        ("x (ms),z\n1,2", "'ms', which is no unit of length"),
        ("# units: leagues\n1 2", "'leagues'"),
        ("1 m,2\n3,4", "Line 2 .* has no unit"),
        ("3\n100 40\n200 50", "rows are missing"),
        ("x,delay\n1,2", "Cannot tell the 2 coordinates"),
        ("lon,lat\n1,2", "Cannot tell the 2 coordinates"),
    ],
)
def test_what_cannot_be_told_is_refused(text, message, saved):
    with pytest.raises(cw.InputError, match=message):
        cw.read_positions(saved(text), 2, "m")


def test_sources_have_delays_amplitudes_and_shots(saved):
    path = saved("shot,x,z,delay (ms),amplitude\n1,5,6,0,1\n02,100,40,3,2\n2.0,200,50,4,-1\nSum")
    found = read_geometry(path, 2, Units("m", "µs"), "source", "2")
    assert found.positions == pytest.approx(POINTS)
    assert [*found.delays, *found.amplitudes] == pytest.approx([3000, 4000, 2, -1])
    assert found.reading.endswith(
        "2 sources; x from 'x', depth from 'z', delay from 'delay (ms)', amplitude from "
        "'amplitude', shot 2 alone; skipped line 5 (Sum)"
    )


@pytest.mark.parametrize(
    ("head", "cell", "factor"),
    [
        ("x,z,amplitude (kPa)", "", 1e3),
        ("x,z,Amplitude (K Pa)", "", 1e3),
        ("x,z,amplitude_MPa", "", 1e6),
        ("x,z,amplitude (mPa)", "", 1e-3),
        ("x,z,pressure\nm,m,kilopascals", "", 1e3),
        ("# Amplitudes in kPa\nx,z,amplitude", "", 1e3),
        ("x,z,amplitude", " kPa", 1e3),
        ("x,z,amplitude (%)", "", 0.01),
        ("x,z,amplitude (a.u.)", "", 1),
    ],
)
def test_an_amplitudes_unit_is_applied(head, cell, factor, saved):
    path = saved(f"{head}\n100,40,60{cell}\n200,50,-2.5{cell}")
    found = read_geometry(path, 2, Units(), "source")
    assert found.amplitudes == pytest.approx([60 * factor, -2.5 * factor])


def test_a_normal_is_no_position_even_without_a_column_of_shapes(saved):
    path = saved("x,elevation,normal x,normal z\n100,-40,0,1\n200,-50,0,1")
    with pytest.warns(cw.WaveWarning, match="no use for 'normal x', 'normal z'"):
        assert read_geometry(path, 2, Units(), "source").positions == pytest.approx(POINTS)


def test_a_wavelets_unit_is_applied_or_objected_to(saved):
    rows = "\n0,0\n1,1\n2,4\n3,9"
    assert cw.read_wavelet(saved("time,pressure (kPa)" + rows))(1.5) == pytest.approx(2250)
    with pytest.warns(cw.WaveWarning, match="cannot convert the mV"):
        assert cw.read_wavelet(saved("time,signal (mV)" + rows))(1.5) == pytest.approx(2.25)
    with pytest.raises(cw.InputError, match="linear factors"):
        cw.read_wavelet(saved("time,signal (dB re 1 µPa)" + rows))


def test_a_header_whose_names_have_blanks_is_refused_with_remedies_that_work(saved):
    text = "Nel X Y Z theta phi X back Y back Z back\n0 9.2 -1.2 64.3 8.1 -7.5 9.6 -1.3 67.6"
    with pytest.raises(cw.InputError, match=r"13 names for 9 columns.* x_back or in quotes"):
        cw.read_positions(saved(text.replace("theta", "polar angle")), 3)
    for mended in (text, text.replace(" back", "_back"), re.sub(r"(\w back)", r'"\1"', text)):
        with pytest.warns(cw.WaveWarning, match="skip"):
            assert cw.read_positions(saved(mended), 3).tolist() == [[9.2, -1.2, 64.3]]


def test_a_table_of_traces_gives_each_source_once(saved):
    path = saved("sx,sz,gx,gz\n5,6,100,40\n5,6,200,50\n7,6,300,40")
    assert read_geometry(path, 2, Units(), "source").positions.tolist() == [[5, 6], [7, 6]]
    assert read_geometry(path, 2, Units(), "receiver", "1").positions == pytest.approx(POINTS)


@pytest.mark.parametrize(
    ("head", "seconds"),
    [
        ("time (msec),amplitude", 1e-3),
        ("t (nano seconds),w", 1e-9),
        ("t_ns,w", 1e-9),
        ("time,amp\nus,Pa", 1e-6),
        ("t_s,w", 1),
    ],
)
def test_a_wavelets_times_are_converted(head, seconds, saved):
    wavelet = cw.read_wavelet(saved(head + "\n0,0\n1,1\n2,4\n3,9"), time_unit="ms")
    assert wavelet(1.5e3 * seconds) == pytest.approx(2.25)


def test_a_value_that_is_lost_in_a_single_column_is_noticed(saved):
    with pytest.raises(cw.InputError, match="is no plain number"):
        cw.read_wavelet(saved("amplitude\nca. 1\n2\n3\n4\n5"), 0.1)
    with pytest.warns(cw.WaveWarning, match="Line 3 .* is blank"):
        cw.read_wavelet(saved("1\n2\n\n3\n4\n5"), 0.1)


def test_a_title_is_no_header_of_a_matrix(saved):
    text = "Old survey,,,,\nSpeeds of the old survey\n" + "1500,1600,1700,1800,1900\n" * 5
    assert cw.read_model(saved(text), 10).mesh.shape == (5, 5)


@pytest.mark.parametrize("columns", ["x,z,vp,rho", "x,z,rho"])
def test_an_empty_column_of_a_model_is_named(columns, saved):
    speed = "1500," * ("vp" in columns)
    rows = "".join(f"\n{x}.5,{z},{speed}" for x in range(3) for z in range(3))
    with pytest.raises(cw.InputError, match="column 'rho' is empty"):
        cw.read_model(saved(columns + rows), quantity="density")
