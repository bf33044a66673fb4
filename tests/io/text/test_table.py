"""Text as people save it gives the clean file's values, or a message."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.settings.files import parse_options
from tests.support import ROOT, launch

POSITIONS = [[100.5, 40], [-2000, 12.25], [0.5, 3000]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
FORMS = [
    "100.5,40\n-2000,12.25\n.5,3e3",
    "100.5 40\n  -2000    12.25\n0.5\t3000.\n\n\n",
    "x;z\n100,5;40\n-2000;12,25\n0,5;3000\n",
    "sep=;\nLigne de récepteurs;\n\nx (m);depth (m)\n100,5;40;\n;\n-2000;12,25;\n0,5;3000;\n",
    "100,5\t40\n-2000\t12,25\n0,5\t3000\n",
    "100,5 40\n-2000 12,25\n0,5 3000\n",
    '"x","z"\n"100,5","40"\n"-2000","12,25"\n"0,5","3000"\n',
    "# x z\n100.5, 40  # first\n–2000, +12.25\n% between\n0.5, 3.0D3\n",
    "Line 7\nname,z,x\nR1,40,100.5\nR2,12.25,-2000\nR3,3000,0.5\n",
    ",x_km,z_km\n0,0.1005,0.04\n1,-2,0.01225\n2,0.0005,3\n",
    "x,z\nm,m\n100.5,40\n-2000,12.25\n0.5,3000\n",
]


@pytest.mark.parametrize("text", FORMS)
def test_forms_of_one_table(text, tmp_path):
    path = tmp_path / "receivers.csv"
    for encoding in ENCODINGS:
        for newline in ("\n", "\r\n", "\r"):
            path.write_bytes(text.replace("\n", newline).encode(encoding))
            assert cw.read_positions(path, 2, "m") == pytest.approx(np.array(POSITIONS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("x,z\n", "no rows of numbers"),
        ("1O0,40\n200,40\n", "Line 1 .* '1O0'"),
        (",40\n200,40\n", "Line 1 .* ''"),
        ("100,40\n200\n", "Line 2 .* has 1 values"),
        ("100,40\n#N/A,40\n", "Line 2 .* '#N/A'"),
        ("100,40\nfar,40\n", "Line 2 .* 'far'"),
        ("1,500;40\n2,500;40\n", "could be 1500 or 1.500"),
        ("1.500;40\n2.500;40\n", "could be 1500 or 1.500"),
        ("1.500;40,5\n2.500;40\n", "mixed"),
        ("1.500,5;40\n", "no plain number"),
        ("100,40\n200,NaN\n", "Line 2 .* 'NaN' in column 2"),
        ("1_000,40\n", "no plain number"),
        ("1,100,40\n2,200,40\n", "Name them in a header: x, z"),
        ("z,far\n1,2\n", "Name them in a header"),
        ("\0\1\2\3\4\5 1 2 3 4 5 6 7 8 9", "not a text file"),
    ],
)
def test_an_ambiguous_or_broken_table_is_refused(text, message, tmp_path):
    (path := tmp_path / "receivers.csv").write_text(text)
    with pytest.raises(cw.InputError, match=message):
        cw.read_positions(path, 2)


@pytest.mark.parametrize("form", ["seconds", "milliseconds", "amplitudes"])
def test_a_wavelet_from_a_file(form, tmp_path):
    ricker, times, path = cw.Ricker(10), np.arange(151) * 0.002, tmp_path / "wavelet.txt"
    if form == "seconds":
        np.savetxt(path, np.c_[times, ricker(times)])
    elif form == "milliseconds":
        np.savetxt(
            path, np.c_[ricker(times), 1000 * times], delimiter=",", header="amplitude,time (ms)"
        )
    else:
        np.savetxt(path, ricker(times))
    wavelet = cw.read_wavelet(path, 0.002 if form == "amplitudes" else None)
    between = np.linspace(-0.1, 0.5, 333)
    assert wavelet(between) == pytest.approx(ricker(between), abs=2e-5)
    assert wavelet.highest_frequency == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_options_file_as_it_is_saved(encoding, tmp_path):
    text = '# Café\r\n\r\n–wave_steps\t12 # why\r\n-wave_output "C:\\my #1"\r\n'
    text += "-wave_source -1,2 -Wave_Monitor\r\n"
    (path := tmp_path / "my.opts").write_bytes(text.encode(encoding))
    found = parse_options(
        ["-wave_steps", "1", "-options_file", str(path), "-ksp_type=cg"], "The test"
    )
    assert found == {
        "wave_steps": "12", "wave_output": "C:\\my #1", "wave_source": "-1,2", "wave_monitor": None,
        "ksp_type": "cg",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("My run\n-wave_steps 3", "Line 1 of .* 'My'"),
        ("-wave_monitor\nwave_steps 3", "Line 2 of .* 'wave_steps'"),
        ("-wave_steps;3", "Put a space"),
        ('-wave_output "a', "not closed"),
        ("-options_file {path}", "includes itself"),
        ("", "is empty"),
        ("#" * 2**21, "past the limit of 1 MiB"),
    ],
    ids=range(7),
)
def test_a_broken_options_file_is_refused(text, message, tmp_path):
    path = tmp_path / "my.opts"
    path.write_text(text.format(path=path))
    with pytest.raises(cw.InputError, match=message):
        parse_options(["-options_file", str(path)], "The test")


@pytest.mark.slow
def test_no_damaged_file_crashes_a_parser():
    done = launch("-m", "tests.io.fuzz", 0, 300, cwd=ROOT)
    assert done.returncode == 0, done.stderr
