"""Solutions of u_tt/(d·c²) − ∇·(∇u/d) = Σ δ(x − x_s)·w_s(t) that the solver has no part in.

Each method gives a `Response`: the Green's function between sources and receivers, at complex
frequencies s = σ + iω. `synthesis.synthesize` turns that into traces.
"""
