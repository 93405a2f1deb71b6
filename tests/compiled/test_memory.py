import pickle

import numpy as np
import pytest
from numba import TypingError
from numba.core import event

from tests.support.networks import ring
from twinpath import Demand, Lightpath
from twinpath_controller.compiled import address_of, call, compiled, kernel
from twinpath_controller.network.graph import Path, build_graph, copy_path, far_end, new_path
from twinpath_controller.network.wavelength_map import WavelengthMap


def test_kernels_check_their_indices_under_test():
    graph = build_graph(ring())
    assert compiled(far_end)(graph, 0, 0) == 1
    for link in (4, -1):
        with pytest.raises(IndexError):
            compiled(far_end)(graph, link, 0)


@kernel
def link_at_hops(path: Path) -> int:
    return path.links[path.hops]


@kernel
def call_by_address(address: int, path: Path) -> int:
    return call(address, path)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_kernel_called_by_address_returns_its_result_or_fails_its_caller():
    path, address = new_path(build_graph(ring())), address_of(link_at_hops)
    path.links[1] = 3
    for hops, expected in ((0, 0), (1, 3)):
        path.hops = hops
        assert compiled(call_by_address)(address, path) == expected
    path.hops = len(path.links)
    with pytest.raises(IndexError):
        compiled(call_by_address)(address, path)


@kernel
def lengthen(path: Path) -> float:
    path.hops, path.cost = path.hops + 1, path.hops
    return path.cost


@kernel
def misspelt(path: Path) -> int:
    return path.hopps


def test_no_function_is_compiled_for_a_field(monkeypatch, tmp_path):
    monkeypatch.setenv("TWINPATH_CACHE_DIR", str(tmp_path))
    path = new_path(build_graph(ring()))
    path.hops = 2
    with event.install_recorder("numba:compile") as compiles:
        assert (compiled(lengthen)(path), path.hops) == (2.0, 3)
    names = [each.data["dispatcher"].py_func.__name__ for _, each in compiles.buffer if each.is_start]
    assert names == ["_python_entry", "lengthen"]


def test_a_field_that_the_struct_lacks_is_named():
    with pytest.raises(TypingError, match="Path has no field 'hopps'"):
        compiled(misspelt)


def test_a_kernel_and_python_see_the_same_fields():
    graph = build_graph(ring())
    source, target = new_path(graph), new_path(graph)
    source.links[:2], source.hops, source.cost, source.wavelength = [3, 1], 2, 2.5, 95
    compiled(copy_path)(source, target)
    assert (target.links[:2].tolist(), target.hops, target.cost, target.wavelength) == ([3, 1], 2, 2.5, 95)


def test_an_array_of_the_wrong_kind_is_refused():
    with pytest.raises(TypeError, match="contiguous array of int"):
        new_path(build_graph(ring())).links = np.zeros(8, np.int32)


def test_a_pickled_map_is_a_working_copy():
    original, copy = WavelengthMap(ring()), WavelengthMap(ring())
    slot = original.hold(Demand("A", "B", "none"), Lightpath(("A", "B"), ("AB",), 3), None)
    copy.channels = pickle.loads(pickle.dumps(original.channels))
    copy.release(slot)
    assert (original.channels_in_use, copy.channels_in_use) == (1, 0)
