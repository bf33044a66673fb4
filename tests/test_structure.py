"""The layout of the package, held in place."""

import ast
import graphlib
import re
import sys

import cwave_petsc as cw
from tests.support import ROOT, launch, solver_for

PACKAGE = ROOT / "cwave_petsc"
FROM_THE_TOP = [
    ["__main__"], ["cli"], ["__init__"], ["autograd", "jobs"], ["survey", "steady", "studies"],
    ["io", "plots"], ["solver"], ["compact"], ["results"], ["accuracy"], ["explicit"],
    ["discretization"], ["settings"], ["parallel"], ["problem"], ["jit"],
    ["startup", "text", "units", "version"], ["errors"],
]  # fmt: skip
DEPTH = {name: depth for depth, names in enumerate(FROM_THE_TOP) for name in names}
TREES = {
    file.relative_to(PACKAGE).with_suffix("").parts: ast.parse(file.read_text())
    for file in PACKAGE.rglob("*.py")
}


def imports(parts):
    """The dotted names that a module imports, ours counted from the package."""
    for node in ast.walk(TREES[parts]):
        if isinstance(node, ast.Import):
            yield from ((False, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = [*parts[: -node.level], *filter(None, (node.module or "").split("."))]
            yield from ((node.level > 0, [*start, alias.name]) for alias in node.names)


def test_imports_point_down():
    """PETSc and MPI come through `runtime`, which starts them at their first use."""
    upward = [
        ("/".join(parts), ".".join(name))
        for parts in TREES
        for is_ours, name in imports(parts)
        if (is_ours and DEPTH.get(name[0], DEPTH["__init__"]) < DEPTH[parts[0]])
        or (name[0] in ("petsc4py", "mpi4py") and parts[-1] != "runtime" and parts[0] != "cli")
        or (is_ours and (parts[0], name[0]) == ("compact", "explicit"))
        or (not is_ours and name[0] == "cwave_petsc")
    ]
    assert upward == []


def test_no_modules_import_each_other():
    """Imports inside a function and those for type checkers count too."""

    def imported(parts):
        names = [tuple(name) for is_ours, name in imports(parts) if is_ours]
        return {name if name in TREES else name[:-1] for name in names} & TREES.keys()

    graphlib.TopologicalSorter({parts: imported(parts) for parts in TREES}).prepare()


def test_nothing_outside_a_class_or_module_reads_its_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    def strangers(node, own):
        if isinstance(node, ast.ClassDef):
            own = {n.name for n in node.body if isinstance(n, ast.FunctionDef)}
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            is_self = ast.unparse(node.value) in ("self", "cls", "super()")
            if not (is_self or node.attr in {*own, "_replace", "_exit"}):
                yield ast.unparse(node)
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names if is_private(alias.name))
        for child in ast.iter_child_nodes(node):
            yield from strangers(child, own)

    files = [*PACKAGE.rglob("*.py"), *ROOT.glob("experiments/**/*.py"), *ROOT.glob("tests/**/*.py")]
    found = [(f.name, name) for f in files for name in strangers(ast.parse(f.read_text()), set())]
    assert found == []


def test_every_import_and_folder_is_declared():
    project = (ROOT / "pyproject.toml").read_text().lower()
    declared = set(re.findall(r'(?:^    |\[)"([\w-]+)(?:\[\w+\])?>=', project, re.M))
    foreign = {name[0] for parts in TREES for is_ours, name in imports(parts) if not is_ours}
    packages = {"PIL": "pillow"}
    needed = {packages.get(name, name) for name in foreign - sys.stdlib_module_names}
    assert needed - declared == set()
    folders = {".".join(parts[:-1]) for parts in TREES if len(parts) > 1}
    assert folders <= set(re.findall(r'"cwave_petsc\.([\w.]+)"', project))


def test_a_plan_is_made_without_petsc():
    problem = "cw.Problem(cw.Mesh((1, 2), 30), 1, speed=2, absorb='top')"
    program = f"""if True:
        import sys, cwave_petsc as cw
        from cwave_petsc.compact.integrators.corrected import Corrected
        from cwave_petsc.discretization import choices
        from cwave_petsc.compact.plan import plan
        asked = choices.Choices()
        medium = plan.SampledMedium((0.25, 0.25), 0.25)
        made = plan.make_plan(plan.plan_space({problem}, asked), asked, Corrected(), medium)
        assert not {{'petsc4py.PETSc', 'mpi4py.MPI'}} & set(sys.modules)
        print((made.domain.mesh.shape, made.limit, made.schedule.largest_step))
    """
    done = launch("-c", program)
    with solver_for(eval(problem, {"cw": cw}), "-wave_stepping corrected") as solver:
        expected = solver.getMesh().shape, solver.getStabilityLimit(), solver.getTimeStep()
    assert done.stdout.strip() == str(expected), done.stderr
