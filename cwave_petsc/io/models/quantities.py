"""The quantities that a model may hold, with their names and their valid ranges."""

from typing import NamedTuple

from ..text.columns import read_title, words_of


class Property(NamedTuple):
    name: str
    words: str  # the names that its arrays and columns go by
    bounds: tuple[float, float] = (1e-9, 1e9)  # exclusive
    rule: str = "finite and positive, from 1e-09 to 1e+09"

    def is_called(self, title: str) -> bool:
        if self.name == "speed":
            return read_title(0, title).role == "speed"
        return bool(set(self.words.split()) & set(words_of(title)))


QUANTITIES = {
    one.name: one
    for one in (
        Property("speed", ""),
        Property("density", "density dens rho rho0 rhob"),
        Property("quality", "q qp quality"),
        Property("attenuation", "attenuation alpha alpha0 absorption", (-1e-30, 1e9), "0 or more"),
        Property("pressure", "pressure p p0 u0 initial", (-1e30, 1e30), "finite"),
        Property(
            "label", "label labels mask seg segmentation tissue", (-1e9, 1e9), "a whole number"
        ),
        Property("topography", "topography topo elevation height depth", (-1e9, 1e9), "finite"),
    )
}
SPEEDS = QUANTITIES["speed"]
