"""The figures in the tables of A. Zlotnik and R. Čiegis, "On Properties of Compact 4th order
Finite-Difference Schemes for the Variable Coefficient Wave Equation"."""

# N: the L² error, the L∞ error
TABLE_1 = {
    8: (3.3660e-3, 3.5483e-3),
    16: (2.0104e-4, 2.2719e-4),
    32: (1.2128e-5, 1.4623e-5),
    64: (7.4564e-7, 9.1493e-7),
}
TABLE_1_ITERATIONS = {8: 6, 16: 6, 32: 5, 64: 5}

# M: for each θ, the iterations from the σ = 0 guess and from the previous w
TABLE_2_THETAS = ((8, 9), (16, 17), (32, 33))
TABLE_2 = {
    256: ((5, 10), (5, 9), (5, 9)),
    512: ((5, 10), (4, 9), (4, 8)),
    1024: ((4, 10), (4, 9), (3, 8)),
    2048: ((4, 9), (3, 8), (3, 8)),
}

TABLE_3 = {
    4: (3.3710e-3, 3.6410e-3),
    8: (1.9822e-4, 2.3470e-4),
    16: (1.1960e-5, 1.4849e-5),
    32: (7.2937e-7, 9.2547e-7),
}
TABLE_4 = {
    4: (3.4940e-3, 3.7327e-3),
    8: (2.0533e-4, 2.4078e-4),
    16: (1.2386e-5, 1.5246e-5),
    32: (7.5548e-7, 9.5043e-7),
}

# The outer layers' speed in km/s: the end time, and the time step for h = 15 m
TABLE_5 = {1.0: (1.0, 0.005), 1.5: (0.8, 0.004), 3.0: (0.6, 0.002), 6.0: (0.6, 0.0012)}
TABLE_5_ITERATIONS = 9  # in every row

TABLE_6 = {
    1.0: {100: (1.78919e-3, 0.012093), 200: (4.04097e-4, 0.004069), 400: (9.88333e-5, 0.001387)},
    1.5: {100: (2.01559e-3, 0.012093), 200: (6.18800e-4, 0.005448), 400: (2.11363e-4, 0.002736)},
}
TABLE_7 = {200: (2.57470e-3, 0.015435), 400: (9.75537e-4, 0.008072), 800: (3.18427e-4, 0.004047)}
