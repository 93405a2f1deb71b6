"""What users' programs may rely on is listed in public_surface.txt. A line may be added or lengthened, never lost.

`python -m tests.release.test_public_surface > tests/release/public_surface.txt` writes the list again.
"""

import argparse
import enum
import inspect
from pathlib import Path

import twinpath
import twinpath_agents
import twinpath_controller
from tests.support.networks import ring
from tests.support.virtual import VirtualNetwork
from twinpath.v1 import agent_pb2, controller_pb2, resources_pb2
from twinpath_agents import cli as agent_cli
from twinpath_common.mqtt.topics import Topics
from twinpath_controller.cli import commands
from twinpath_controller.server.metrics import Metrics, role_gauges


def parameters(function):
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([each for each in bare if each.name != "self" and each.name[0] != "_"]))


def python_names():
    for package in (twinpath, twinpath_controller, twinpath_agents):
        for name in package.__all__:
            found, path = getattr(package, name), f"{package.__name__}.{name}"
            if isinstance(found, enum.EnumMeta):
                yield f"{path}: {' '.join(found)}"
            elif inspect.isclass(found) and issubclass(found, Exception):
                yield f"{path} is a {found.__base__.__name__}"
            else:
                yield path + ("" if name == "NetworkView" else parameters(found))  # Only Twinpath makes a view.
                fields = getattr(found, "_fields", None) or inspect.signature(found).parameters
                for member, value in vars(found).items() if inspect.isclass(found) else ():
                    if member[0] != "_" and member not in fields:
                        yield f"{path}.{member}{parameters(value) if callable(value) else ''}"


def flags():
    for program in (commands.build(), agent_cli.build()):
        for parser in program.commands.values():
            shown = (action for action in parser._actions if action.help != argparse.SUPPRESS)
            yield f"{parser.prog}: {' '.join(sorted(flag for action in shown for flag in action.option_strings))}"


def wire():
    for file in (controller_pb2.DESCRIPTOR, resources_pb2.DESCRIPTOR, agent_pb2.DESCRIPTOR):
        for service in file.services_by_name.values():
            for method in service.methods:
                yield f"{method.full_name}: {method.input_type.name} -> {method.output_type.name}"
        for message in file.message_types_by_name.values():
            yield " ".join([f"{message.full_name}:", *(f"{field.name}={field.number}" for field in message.fields)])
        for kind in file.enum_types_by_name.values():
            yield f"{kind.full_name}: {' '.join(f'{value.name}={value.number}' for value in kind.values)}"
    topics = Topics()
    yield from (topics.presence, topics.probe, topics.command("NODE"), topics.report("NODE"), topics.plant("NODE"))


def metrics():
    role = role_gauges(("", ""), True, True, 1, True)
    for family in (*role, *Metrics(ring(), "exact").collect(VirtualNetwork(ring()).control, True)):
        yield f"{family.type} {family.name}{{{', '.join(sorted(family.samples[0].labels if family.samples else ()))}}}"


def surface():
    return [*python_names(), *flags(), *wire(), *metrics()]


def test_the_public_surface_changes_only_on_purpose():
    assert surface() == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
