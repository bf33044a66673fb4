"""What can be chosen for one run of a peer."""

from dataclasses import dataclass

EXPERT, USUAL, DEEPWAVE = "Devito, expert", "Devito, usual", "Deepwave"
PEERS = {"expert": EXPERT, "usual": USUAL, "deepwave": DEEPWAVE}


@dataclass(frozen=True)
class Settings:
    peer: str
    spacing: float
    radius: int  # of the stencil
    point_radius: int  # of the sinc at the source and the receivers
    side_cells: int  # of the sponge or PML, which lies outside the model
    floor_cells: int
    damping: float = 0.0  # a sponge takes exp(−damping) off a wave that crosses it and returns
    band: float = 0.0  # the expert's stencil is fitted on θ < band
    with_gradient: bool = False  # Deepwave then also runs backwards

    def __str__(self) -> str:
        stencil = f"order {2 * self.radius}"
        if self.peer == EXPERT:
            stencil = f"radius {self.radius} on θ < {self.band:g}"
        cells = f"{self.side_cells}/{self.floor_cells}"
        layer = f"PML {cells}" if self.peer == DEEPWAVE else f"sponge {cells} of {self.damping:g}"
        return f"{self.spacing:g} m, {stencil}, {layer}, sinc {self.point_radius}"
