from tests.support.networks import network
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.topology.links import fibres_of
from twinpath_controller import Link, Node, Topology


def test_cuts_and_repairs_outlast_a_restart(tmp_path):
    def restart():
        return CutsFile(tmp_path, fibres_of(network("AB BC CD")))

    restart().write(["AB", "BC", "CD", "gone"])
    assert restart().cut == {"AB", "BC", "CD"}
    restart().write(["BC"])  # The file's new text is shorter than its old.
    assert restart().cut == {"BC"}


def test_a_cut_follows_its_fibre_and_is_not_inherited(tmp_path):
    def restart(**lengths):
        links = tuple(Link(name.replace("_", "#"), "A", "B", km=km) for name, km in lengths.items())
        return CutsFile(tmp_path, fibres_of(Topology("t", (Node("A"), Node("B")), links)))

    restart(AB=10, AB_2=20).write(["AB"])
    assert restart(east=20, west=10).cut == {"west"}
    assert restart(AB=20).cut == set()
