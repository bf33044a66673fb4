"""A model in each format that states its own axes, written by that format's library."""

import numpy as np
import segyio


def earth(shape):
    """Whole numbers, which every format holds exactly, in dipping layers."""
    *across, depth = np.ix_(*map(np.arange, shape))
    return np.rint(1500 + 40 * depth + 300 * np.sin(0.9 * depth + 0.05 * sum(across))).astype("f4")


def whole(model):
    return model(*model.mesh.nodes)


def nodes_of(speeds, step, origin=0.0):
    return [origin + step * np.arange(n) for n in speeds.shape]


def hdf5(path, speeds, step):
    """Depth first, in km and km/s, with dimension scales."""
    import h5py

    with h5py.File(path, "w") as file:
        model = file.create_dataset("earth/vp", data=speeds.T.astype(float) / 1000, chunks=True)
        model.attrs["units"] = "km/s"
        names = ["z", *["y", "x"][3 - speeds.ndim :]]
        for axis, name, nodes in zip(model.dims, names, nodes_of(speeds.T, step), strict=True):
            file[name] = nodes / 1000
            file[name].attrs["units"] = "km"
            file[name].make_scale(name)
            axis.attach_scale(file[name])


def hdf5_with_attributes(path, speeds, step):
    import h5py

    with h5py.File(path, "w") as file:
        file["velocity"], file["dx"] = speeds, step
        file.attrs.update(dy=step, dz=step)


def _netcdf(path, speeds, step, kind):
    """From the bottom up, by elevation."""
    import netCDF4

    names = [*["x", "y"][: speeds.ndim - 1], "elevation"]
    *across, depth = nodes_of(speeds, step)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, nodes in zip(names, [*across, -depth[::-1]], strict=True):
            file.createDimension(name, nodes.size)
            file.createVariable(name, "f4", name)[:] = nodes
            file[name].units = "meters"
        file.createVariable("vp", "f4", names[::-1])[:] = speeds[..., ::-1].T
        file["vp"].units = "m s-1"


def labelled(speeds, step):
    import xarray

    names = [*["x", "y"][: speeds.ndim - 1], "z"]
    return xarray.DataArray(speeds, dict(zip(names, nodes_of(speeds, step), strict=True))).T


def _matlab_variables(speeds, step):
    names = [*["x", "y"][: speeds.ndim - 1], "z"]
    return {"c": speeds.T, **dict(zip(names, nodes_of(speeds, step), strict=True))}


def matlab(path, speeds, step):
    from scipy.io import savemat

    savemat(path, {"medium": _matlab_variables(speeds, step)}, False, do_compression=True)


def matlab_hdf5(path, speeds, step):
    import hdf5storage

    hdf5storage.savemat(
        str(path), _matlab_variables(speeds, step), False, store_python_metadata=False
    )


def rsf(path, speeds, step, is_packed=False):
    """It has no library on its own. Later entries replace earlier ones."""
    lines = ["sfmath\tproject:\tMon Jan  1", '\tn1=1 data_format="xdr_float" esize=4']
    for k, count in enumerate(speeds.shape[::-1], 1):
        lines.append(f'\tn{k}={count} d{k}={step / 1000} o{k}=0 unit{k}="km"')
    lines.append('\tlabel1="Depth" label="P velocity" unit="m/s"')
    data = speeds.astype(">f4").tobytes()
    if is_packed:
        return path.write_bytes("\n".join([*lines, 'in="stdin"\n\x0c\x0c\x04']).encode() + data)
    path.write_text("\n".join([*lines, f'in="/elsewhere/{path.name}@"\n']))
    path.with_name(path.name + "@").write_bytes(data)


def segy(path, speeds, step, by_crossline=False, endian="big", with_positions=True):
    cube = speeds.reshape(len(speeds), -1, speeds.shape[-1])
    places = list(np.ndindex(cube.shape[:2]))
    places = sorted(places, key=lambda place: place[::-1]) if by_crossline else places
    specification = segyio.spec()
    specification.format, specification.endian, specification.tracecount = 5, endian, len(places)
    specification.samples = step * np.arange(cube.shape[2])
    with segyio.create(str(path), specification) as file:
        for number, (i, j) in enumerate(places):
            header = {189: 100 + i, 193: 7 + 2 * j, 115: cube.shape[2], 117: round(1000 * step)}
            positions = {71: -10, 181: round(10 * step * i), 185: round(10 * step * j)}
            file.header[number] = header | (positions if with_positions else {})
            file.trace[number] = cube[i, j].astype("f4")


def su(path, speeds, step):
    """segyio's traces without the file's header, and with SU's own d1 and d2."""
    segy(path, speeds, step, endian="little", with_positions=False)
    traces = np.frombuffer(path.read_bytes()[3600:], "<f4").reshape(len(speeds), -1).copy()
    traces[:, 45:49] = step, 0, step, 0
    traces.tofile(path)


def fortran(path, speeds, step, is_one_record=False):
    from scipy.io import FortranFile

    with FortranFile(path, "w") as file:
        file.write_record(np.array(speeds.shape[::-1], "i4"))
        for record in [speeds.astype(float)] if is_one_record else speeds:
            file.write_record(record.ravel())


def text_rows(path, speeds, step):
    columns = [*np.meshgrid(*nodes_of(speeds, step), indexing="ij"), speeds]
    header = " ".join([*["x", "y"][: speeds.ndim - 1], "z", "vp(m/s)"])
    np.savetxt(path, np.column_stack([c.ravel("F") for c in columns]), "%.9g", header=header)


def text_matrix(path, speeds, step):
    x, z = nodes_of(speeds, step)
    header = ",".join(["x", *map(str, z)])
    np.savetxt(path, np.column_stack([x, speeds]), "%.9g", ",", header=header, comments="")


WRITERS = {
    "hdf5": hdf5,
    "hdf5 with attributes": hdf5_with_attributes,
    "netcdf 4": lambda *given: _netcdf(*given, "NETCDF4"),
    "netcdf classic": lambda *given: _netcdf(*given, "NETCDF3_CLASSIC"),
    "netcdf 64-bit": lambda *given: _netcdf(*given, "NETCDF3_64BIT_OFFSET"),
    "netcdf 5": lambda *given: _netcdf(*given, "NETCDF3_64BIT_DATA"),
    "netcdf by xarray": lambda path, *given: labelled(*given).to_netcdf(path),
    "matlab": matlab,
    "matlab 7.3": matlab_hdf5,
    "rsf": rsf,
    "rsf packed": lambda *given: rsf(*given, is_packed=True),
    "segy": segy,
    "segy by crossline": lambda *given: segy(*given, by_crossline=True),
    "su": su,
    "fortran": fortran,
    "fortran in one record": lambda *given: fortran(*given, is_one_record=True),
    "text rows": text_rows,
    "text matrix": text_matrix,
}
ONLY_2D = ("su", "text matrix")
