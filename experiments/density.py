"""The errors and the costs of the hard cases that combine features, and of their densities.

python -m experiments.density
"""

import dataclasses

from .accuracy import CACHE, outcome
from .draws.scene import Draw, Exact
from .hard_cases import combined_cases
from .markdown import table

_BODIES = {"rod of bone": 3e-3, "sphere of bone": 3e-3, "rod of steel": 1e-2, "plate of foam": 1e-2}


def without_density(case: Draw) -> Draw:
    """The same case, with the first material's density everywhere."""
    scene = case.exact.scene
    first = scene.medium.materials[0].density
    materials = [one._replace(density=first) for one in scene.medium.materials]
    scene = dataclasses.replace(
        scene, medium=dataclasses.replace(scene.medium, materials=materials)
    )
    return case._replace(problem=scene.problem(), exact=Exact(scene, case.exact.tolerance))


def main() -> None:
    cases, rows = combined_cases(), []
    for name, accuracy in _BODIES.items():
        case = cases[name]._replace(accuracy=accuracy)
        dense, plain = (outcome(one, "", CACHE) for one in (case, without_density(case)))
        figures = f"{dense.share:.2f}", f"{dense.work:.1e}", f"{dense.work / plain.work:.1f}"
        rows.append([name, accuracy, *figures])
    print(table(["", "requested", "error ÷ requested", "nodes × steps", "÷ no density"], rows))
    found = {name: outcome(case, "", CACHE) for name, case in cases.items()}
    rows = [[name, f"{one.share:.2f}", f"{one.work:.1e}"] for name, one in found.items()]
    print(table(["", "error ÷ requested", "nodes × steps"], rows))


if __name__ == "__main__":
    main()
