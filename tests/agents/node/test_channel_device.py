"""The bookkeeping that `ChannelDevice` does for a ROADM of frequencies and ports."""

import contextlib

import pytest

from twinpath_agents import Changes, ChannelDevice, CrossConnect, Grid, MediaChannel, RefusedError
from twinpath_agents.node.channel_device import resume

WORKING, BACKUP, TRANSIT = CrossConnect(1, 0, "AB"), CrossConnect(1, 1, "AC"), CrossConnect(2, 2, "AB", "AC")
SET_UP = Changes(connect=[WORKING, BACKUP, TRANSIT], select=[WORKING])


class Roadm(ChannelDevice):
    def __init__(self, held, journal=None, commanded=()):
        super().__init__("A", {"AB": "DEG1", "AC": "DEG2"}, ["P1", "P2"])
        self.held, self.error, self.grid, self.links = held, None, Grid(193.0, 100), ["AB", "AC"]
        if journal:
            resume(self, journal, lambda: commanded)

    def light(self):
        raise NotImplementedError

    async def channels(self):
        return [MediaChannel(frequency + 1e-9, b, a) for frequency, a, b in self.held]

    async def change(self, remove, add):
        if isinstance(self.error, RefusedError):
            raise self.error
        self.held.difference_update(remove)
        self.held.update(add)
        if self.error:
            raise self.error


async def test_only_the_selected_input_is_on_the_hardware_and_a_connection_keeps_its_port():
    roadm = Roadm(held := set())
    await roadm.apply(SET_UP)
    assert held == {(193.0, "DEG1", "P1"), (193.2, "DEG1", "DEG2")}
    await roadm.apply(Changes(select=[BACKUP]))
    assert held == {(193.1, "DEG2", "P1"), (193.2, "DEG1", "DEG2")}
    table = await roadm.read()
    assert (set(table.cross_connects), table.selectors, table.foreign) == ({WORKING, BACKUP, TRANSIT}, {1: BACKUP}, [])


@pytest.mark.parametrize(
    ("port", "words"), [("P1", "'P1' is in use"), ("P9", "no add/drop port 'P9'"), (None, "no add/drop port is free")]
)
async def test_a_port_that_is_taken_or_unknown_is_refused_and_nothing_changes(port, words):
    roadm = Roadm(held := {(195.0, "DEG2", "P2")})
    await roadm.apply(SET_UP)
    before, new = (set(held), await roadm.read()), CrossConnect(3, 3, "AB")
    with pytest.raises(RefusedError, match=words):
        await roadm.apply(Changes(disconnect=[TRANSIT], connect=[new], select=[new], ports={3: port} if port else {}))
    assert (held, await roadm.read()) == before


async def test_what_others_have_made_is_foreign_even_if_it_came_since_the_last_read():
    roadm = Roadm(held := {(193.35, "DEG1", "elsewhere")})
    assert (await roadm.read()).foreign == [("AB", 3), ("AB", 4)]
    held.add((193.2, "DEG1", "DEG2"))
    with pytest.raises(RefusedError, match="wavelength 2 on AB is a foreign channel"):
        await roadm.apply(Changes(connect=[TRANSIT]))
    assert len(held) == 2 and not (await roadm.read()).cross_connects


@pytest.mark.parametrize("error", [None, OSError("the answer was lost")])
async def test_the_journal_has_whatever_may_have_been_made(tmp_path, error):
    first = Roadm(held := set(), journal := tmp_path / "A.json")
    first.error = error
    with pytest.raises(OSError) if error else contextlib.nullcontext():
        await first.apply(SET_UP)
    table = await Roadm(held, journal).read()
    assert (set(table.cross_connects), table.selectors, table.foreign) == ({WORKING, BACKUP, TRANSIT}, {1: WORKING}, [])


async def test_a_refusal_by_the_hardware_leaves_nothing_in_the_journal(tmp_path):
    first = Roadm(held := set(), journal := tmp_path / "A.json")
    first.error = RefusedError("busy")
    with pytest.raises(RefusedError):
        await first.apply(SET_UP)
    held.add((193.2, "DEG1", "DEG2"))
    table = await Roadm(held, journal).read()
    assert (table.cross_connects, table.selectors, table.foreign) == ([], {}, [("AB", 2), ("AC", 2)])


@pytest.mark.parametrize("damage", [None, "[1, 2"])
async def test_without_its_journal_it_takes_what_matches_the_controllers_table(tmp_path, damage):
    await Roadm(held := set()).apply(SET_UP)
    if damage:
        (tmp_path / "A.json").write_text(damage)
    table = await Roadm(held, tmp_path / "A.json", [WORKING, BACKUP]).read()
    assert (table.cross_connects, table.selectors, table.foreign) == ([WORKING], {1: WORKING}, [("AB", 2), ("AC", 2)])
