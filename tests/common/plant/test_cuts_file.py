from twinpath_common.plant.cuts_file import CutsFile


def test_cuts_and_repairs_outlast_a_restart(tmp_path):
    def restart():
        return CutsFile(tmp_path, ["AB", "BC", "CD"])

    restart().write(["AB", "BC", "CD", "gone"])
    assert restart().cut == {"AB", "BC", "CD"}
    restart().write(["BC"])  # The file's new text is shorter than its old.
    assert restart().cut == {"BC"}
