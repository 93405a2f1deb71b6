"""`twinpath fault transmitter` and `twinpath fault foreign`. They go straight to the plant."""

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import InputError, NotAllowedError
from twinpath_common.commands import output
from twinpath_common.commands.program import Arguments
from twinpath_common.plant.messages import SetForeign, SetTransmitters
from twinpath_controller.cli.remote import plant_client, remote


@remote
async def transmitter(client: AsyncClient, arguments: Arguments) -> None:
    links = await _send(client, arguments, SetTransmitters(not arguments.clear, arguments.name, arguments.links))
    if arguments.json:
        output.print_json({"node": arguments.name, "links": links, "dead": not arguments.clear})
    else:
        state = "work again" if arguments.clear else "are dead"
        print(f"the transmitters of {arguments.name} on {', '.join(links)} {state}")


@remote
async def foreign(client: AsyncClient, arguments: Arguments) -> None:
    if not arguments.plant and max(arguments.wavelengths) >= (count := (await client.topology()).wavelengths):
        raise InputError(f"the network has no wavelength {max(arguments.wavelengths)}, only 0 to {count - 1}")
    links = await _send(client, arguments, SetForeign(not arguments.clear, [arguments.link], arguments.wavelengths))
    if arguments.json:
        output.print_json({"links": links, "wavelengths": arguments.wavelengths, "foreign": not arguments.clear})
    else:
        verb, wavelengths = "has left" if arguments.clear else "now uses", ", ".join(map(str, arguments.wavelengths))
        print(f"someone else {verb} wavelength {wavelengths} on {', '.join(links)}")


async def _send(client: AsyncClient, arguments: Arguments, call: SetTransmitters | SetForeign) -> list[str]:
    if not (arguments.plant or "open_plant" in arguments):
        status = await client.status()
        if not (status.plant and status.faults_allowed):
            raise NotAllowedError(
                "this needs a simulated plant: a controller with --plant and --allow-faults, or a lab"
            )
        arguments.plant = status.plant
    plant = plant_client(arguments)
    assert plant
    async with plant:
        return (await plant.set_device_fault(call)).links
