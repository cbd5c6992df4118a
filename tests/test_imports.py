"""No module of the package imports itself through others, in a function or for its types either."""

from graphlib import CycleError, TopologicalSorter

import grimp


def circle_in(graph):
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_there_is_no_import_circle_and_a_new_one_is_found():
    graph = grimp.build_graph("tremora", cache_dir=None)
    assert circle_in(graph) is None
    graph.add_import(importer="tremora.model.scores", imported="tremora.model.model")
    assert {"tremora.model.scores", "tremora.model.model"} <= set(circle_in(graph))
