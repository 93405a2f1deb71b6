"""Of two flags that cannot be used together, the one from the stronger place wins."""

import itertools
import json

import pytest

from twinpath_agents import cli as agent_cli
from twinpath_common.commands import settings
from twinpath_controller.cli import commands

PROGRAMS = {name: program for program in (commands.build(), agent_cli.build()) for name in program.commands}
PLACES = ("flag", "variable", "table", "top")
"""From the strongest to the weakest."""
POSITIONALS = {
    "availability": "net",
    "connect": "A B",
    "credentials": "net dir",
    "dimension": "net",
    "node": "A",
    "plant": "net",
    "route": "net",
    "serve": "net",
    "simulate": "net",
    "topology export": "net",
    "topology qualify": "net",
    "topology show": "net",
}
# Each pair conflicts in every command that has both flags. The last two are for the commands that they name.
PAIRS = [
    ("directed=true", "undirected=true"),
    *(("trace=t.csv", other) for other in ("load=5", "matrix=m.csv")),
    *(("pairs=p.csv", other) for other in ("load=5", "matrix=m.csv")),
    ("mttf=9", "cuts_per_1000_km=2"),
    ("workers=2", "scheduler=tcp://127.0.0.1:1"),
    ("device=m:C", "plant=127.0.0.1:1"),
    *(("algorithm=two-step", other) for other in ("same_wavelength=true", "budget=9", "objective=any", "time_limit=9")),
    *(("broker=mqtt://127.0.0.1:1", f"broker_{file}=f.pem") for file in ("ca", "cert", "key")),
    *(("chaos=true", other) for other in ("requests=9", "cuts=2", "trace=t.csv", "matrix=m.csv", "holding=2")),
    *(("scenario=s.txt", other) for other in ("requests=9", "cuts=2", "chaos=true")),
    ("requests=9", "holding=2"),
    ("pace=fast", "holding=2"),
    ("backup=A", "protection=none"),
    ("broker=mosquitto", "broker_password_file=f", "lab"),
    ("trace=t.csv", "holding=2", "traffic"),
]


def name_of(setting):
    return setting.partition("=")[0]


def flags_of(command):
    return {action.dest for action in PROGRAMS[command].commands[command]._actions if action.option_strings}


@pytest.fixture
def settle(tmp_path):
    def settle(command, flag="", variable="", table="", top="", positionals=None):
        """Return a command's arguments. Each place is given its settings as `name=value name=value`."""
        flags, variables, table, top = (
            dict(s.split("=") for s in text.split()) for text in (flag, variable, table, top)
        )
        lines = [*top.items(), *table.items()]
        lines = [f"{name} = {json.dumps(value)}" for name, value in lines]
        lines.insert(len(top), f"[{command.split()[0]}]")
        (tmp_path / "settings.toml").write_text("\n".join(lines))
        words = (POSITIONALS.get(command, "") if positionals is None else positionals).split()
        words += [f"--{name.replace('_', '-')}={value}".removesuffix("=true") for name, value in flags.items()]
        words.append(f"--config={tmp_path / 'settings.toml'}")
        with pytest.MonkeyPatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(f"TWINPATH_{name.upper()}", value)
            arguments = PROGRAMS[command].parse([*command.split(), *words])
            settings.fill_in(arguments, words, PROGRAMS[command].commands)
        return vars(arguments)

    return settle


@pytest.mark.parametrize("pair", PAIRS, ids=" ".join)
def test_the_stronger_of_two_conflicting_flags_acts_as_if_it_were_alone(settle, pair):
    names = set(map(name_of, pair[:2]))
    having_both = pair[2:] or [command for command in PROGRAMS if names <= flags_of(command)]
    assert having_both
    for command, (winner, loser) in itertools.product(having_both, itertools.permutations(pair[:2])):
        if name_of(loser) in settings.NOT_SETTINGS:
            continue
        alone = settle(command, flag=winner)
        for stronger, weaker in itertools.combinations(PLACES, 2):
            if stronger == "flag" or name_of(winner) not in settings.NOT_SETTINGS:
                assert settle(command, **{stronger: winner, weaker: loser}) == alone, (command, stronger, weaker)


def test_every_declared_conflict_is_between_two_arguments_of_its_command():
    for command, program in PROGRAMS.items():
        parser = program.commands[command]
        assert {name for names, _ in parser.conflicts for name in names} <= {action.dest for action in parser._actions}


@pytest.mark.parametrize(
    ("command", "flag", "setting"),
    [
        ("route", "algorithm=exact", "budget=9"),
        ("route", "algorithm=mine:route", "time_limit=9"),
        ("study", "algorithm=ilp,exact", "budget=9 objective=any"),
        ("serve", "broker=mqtts://127.0.0.1:1", "broker_ca=f.pem"),
        ("lab", "broker=mqtt://127.0.0.1:1", "broker_password_file=f"),
        ("lab", "cuts=0", "chaos=true faults=3"),
        ("traffic", "holding=2", "pace=real requests=9"),
        ("connect", "backup=A", "protection=dedicated"),
    ],
)
def test_a_setting_that_goes_with_the_flag_is_kept(settle, command, flag, setting):
    assert settle(command, flag=flag, top=setting) == settle(command, flag=f"{flag} {setting}")


@pytest.mark.parametrize(
    ("command", "flag", "setting"),
    [
        ("lab", "requests=9", "chaos=true faults=3"),
        ("route", "budget=9", "algorithm=ilp objective=any"),
        ("traffic", "holding=2", "pace=fast requests=9"),
    ],
)
def test_a_setting_that_needs_an_overridden_setting_is_overridden_too(settle, command, flag, setting):
    assert settle(command, flag=flag, top=setting) == settle(command, flag=flag)


def test_an_overridden_setting_overrides_nothing(settle):
    found = settle("simulate", flag="load=5", variable="trace=t.csv", top="matrix=m.csv")
    assert found == settle("simulate", flag="load=5 matrix=m.csv")


def test_an_overridden_setting_need_not_be_valid(settle):
    """A list of loads is meant for a study."""
    assert settle("availability", flag="pairs=p.csv", top="load=5,8")["load"] is None


def test_two_nodes_override_a_file_of_pairs(settle):
    assert settle("route", top="pairs=p.csv", positionals="net A B")["pairs"] is None
    assert settle("route", top="pairs=p.csv")["pairs"] == "p.csv"


def test_a_flag_overrides_the_file_and_the_log_says_so(twinpath, tmp_path):
    (network := tmp_path / "net.csv").write_text("a,b\nA,B\nB,A\n")
    (file := tmp_path / "settings.toml").write_text("undirected = true")
    assert twinpath("topology", "show", network, f"--config={file}", "--json")[0]["links"] == 2
    assert twinpath("topology", "show", network, f"--config={file}", "--directed", "--json")[0]["links"] == 1
    assert "undirected is ignored, since --directed overrides it" in twinpath.stderr


def test_a_trace_overrides_a_variable_with_a_load(twinpath, tmp_path, monkeypatch):
    (trace := tmp_path / "trace.csv").write_text("time,source,destination,holding\n0,Seattle,Ithaca,1\n")
    monkeypatch.setenv("TWINPATH_LOAD", "5")
    assert twinpath("simulate", "nsfnet16", f"--trace={trace}", "--json")[0]["offered"] == 1


def test_conflicting_flags_from_one_place_are_refused(twinpath, monkeypatch):
    assert "contradict" in twinpath("topology", "show", "nsfnet16", "--directed", "--undirected", status=2)
    monkeypatch.setenv("TWINPATH_DIRECTED", "1")
    monkeypatch.setenv("TWINPATH_UNDIRECTED", "1")
    assert "contradict" in twinpath("topology", "show", "nsfnet16", status=2)
