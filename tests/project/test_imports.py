"""No modules import each other, not even for annotations or inside a function."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_circle_of_imports():
    graph = grimp.build_graph("dmpc", "plants", "scenarios", cache_dir=None)
    imports = {
        name: graph.find_modules_directly_imported_by(name) - {name} for name in graph.modules
    }
    assert "dmpc.display.convergence" in imports["dmpc.solvers.dual_gradient.history"]  # a lazy one
    TopologicalSorter(imports).prepare()  # raises CycleError, which names the circle
