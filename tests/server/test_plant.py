from tests.support.networks import ring
from twinpath_common.mqtt.topics import Topics
from twinpath_controller.server.plant import Plant


def test_cuts_and_repairs_outlast_the_controller(tmp_path):
    def restart():
        return Plant(ring(), Topics(), tmp_path / "plant.json", lambda *messages: None)

    restart().set_cut(["AB", "BC", "CD"], True)
    assert restart().cut == {"AB", "BC", "CD"}
    restart().set_cut(["AB", "CD"], False)  # The file's new text is shorter than its old.
    assert restart().cut == {"BC"}
