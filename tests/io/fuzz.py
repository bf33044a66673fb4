"""Damaged files for each parser of ours. As a program, it caps its memory and processor time."""

import collections
import random
import resource
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import cwave_petsc as cw
from cwave_petsc.io.text.geometry import read_geometry
from cwave_petsc.io.text.series import read_levels
from cwave_petsc.settings.files import parse_options
from cwave_petsc.settings.table import OPTIONS
from cwave_petsc.units import LENGTH, Units
from tests.io.models.files import WRITERS, earth

PIECES = (
    ',;|\t \n\r"\'#()[]/=-.e0\0', "1e999", "nan", "9" * 30, "x", "z (km)", "Total", " mm", "\ufeff",
    "n1=99999999999", "sx,gx", "depth", "\n\n", "-1", "\x0c\x0c\x04", "µs", "shot", "1e308", "٣",
)  # fmt: skip


def model(path):
    for arguments in ({}, {"spacing": 10}, {"spacing": 10, "shape": (6, 5)}):
        try:
            found = cw.read_model(path, **arguments)
            return found(*found.mesh.nodes), str(found)
        except cw.InputError:
            if "shape" in arguments:
                raise


def options(path):
    for name, text in parse_options(["-options_file", str(path)], "The fuzz").items():
        if option := OPTIONS.get(name.removeprefix("wave_")):
            try:
                option.kind.parse(text or "")
            except (ValueError, KeyError) as error:  # as the database words it
                raise cw.InputError(error) from None


def samples(folder):
    geometry = (
        "3\nshot;sx (km);sz;gx;elevation;delay\n1;0,5;2;3;-4;0\n1;0,5;2;5;-4;0\n2;7;2;3;0;1\nSum"
    )
    found = {
        "positions": (
            b"Line 7\nname,x,z\n,m,m\nA,1.5,2\nB,3,4 m",
            lambda p: cw.read_positions(p, 2),
        ),
        "geometry": (geometry.encode(), lambda p: read_geometry(p, 2, Units(), "source", "1")),
        "wavelet": (b"# t (ms) w\n-1 0\n0 1\n1 -0.5\n2 0\n3 0", cw.read_wavelet),
        "levels": (b"x_km\n0\n0.5\n2", lambda p: read_levels(p, "list", LENGTH, Units())),
        "options": (b'-wave_end_time 4 us # a\n-wave_source "1,2mm:3,4"\n-wave_speed 1/3', options),
        "raw": (earth((6, 5)).tobytes(), model),
    }
    writers = {n: w for n, w in WRITERS.items() if n.startswith(("text", "fortran", "s", "rsf p"))}
    writers["npz"] = lambda path, v, step: np.savez(path.open("wb"), vp=v, dx=step, dz=step)
    for name, write in writers.items():
        write(folder / "sample", earth((6, 5)), 10)
        found[name] = (folder / "sample").read_bytes(), model
    return found


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 3, 8))):
        at, kind = rng.randrange(len(data) + 1), rng.randrange(6)
        piece = rng.choice(PIECES[0] if kind == 0 else PIECES[1:]).encode()
        if kind < 2:
            data[at : at + rng.choice((0, 1, len(piece)))] = piece
        elif kind == 2:
            data[at : at + rng.choice((1, 4, 20, len(data)))] = b""
        elif kind == 3:
            data[at:at] = data[at : at + rng.randrange(40)] * rng.choice((1, 2, 300))
        else:
            data[at : at + kind - 3] = rng.randbytes(kind - 3)
    return bytes(data)


def main(seed, count):
    with tempfile.TemporaryDirectory() as folder:
        found, outcomes = samples(Path(folder)), collections.Counter()
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (30 + count,) * 2)
        warnings.simplefilter("ignore", cw.WaveWarning)
        for name, (data, read) in found.items():
            for number in range(count):
                path = Path(folder) / f"{name} {number}"
                path.write_bytes(damaged(data, random.Random(f"{seed} {name} {number}")))
                try:
                    read(path)
                    outcomes[name, "read"] += 1
                except cw.InputError:
                    outcomes[name, "refused"] += 1
                except Exception:
                    print(name, path.read_bytes()[:300], file=sys.stderr)
                    raise
                path.unlink()
    assert all(outcomes[name, how] for name in found for how in ("read", "refused")), outcomes


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
