"""Hold a protected connection while a fibre under it is cut. Start `twinpath lab --load 0` first."""

from twinpath import Client, Demand, Protection

with Client() as client, client.hold(Demand("Seattle", "Princeton", Protection.DEDICATED)) as connection:
    assert connection.working and connection.backup
    print("working:", " > ".join(connection.working.nodes))
    print("backup: ", " > ".join(connection.backup.nodes))
    fibre = connection.working.links[0]
    client.cut(fibre)
    now = client.get(connection.id)
    print(f"with {fibre} cut it is {now.state}, on its {now.active} lightpath")
    client.repair(fibre)
