"""`follow`, and its recipe for a plain gRPC client, across `kill -9`."""

import contextlib
import json
import os
import random
import signal
import sys
import threading

from tests.support.processes import ROOT, TWINPATH, Lab, Process, eventually
from twinpath import Client, Demand, State, TwinpathError


def read_picture(process):
    lines = [json.loads(line) for line in process.lines]
    return {name: each for name, each in {each["id"]: each for each in lines}.items() if each["state"] != "released"}


@contextlib.contextmanager
def printing(command, log):
    with Process(command, log) as process:
        process.lines = []
        threading.Thread(target=lambda: [process.lines.append(x) for x in process.popen.stdout], daemon=True).start()
        yield process


def keep_picture(client, picture, labels):
    with contextlib.suppress(TwinpathError):  # The client is closed.
        for each in client.follow(labels=labels):
            if each.state is State.RELEASED:
                del picture[each.id]
            else:
                assert picture.get(each.id) != each.to_dict(), "nothing has changed"
                picture[each.id] = each.to_dict()


def test_every_followers_picture_is_whole_after_cuts_freezes_and_takeovers(tmp_path):
    rng, everything, labelled = random.Random(1), {}, {}
    with Lab(tmp_path, "nsfnet16", "--load=0", "--standby", "--nodes-per-process=16") as lab:
        client, addresses = lab.client, lab.facts["controllers"]
        nodes = [node.id for node in client.topology().nodes]
        recipe = [sys.executable, ROOT / "examples" / "grpc_follow.py", *addresses]
        watch = [*TWINPATH, "watch", "--follow", "--json", f"--controller={','.join(addresses)}"]

        def churn():
            for number in rng.sample(range(12), 6):
                if not client.release(name := f"x{number}", missing_ok=True) or rng.random() < 0.5:
                    client.connect(Demand(*rng.sample(nodes, 2)), id=name, labels={"team": rng.choice("ab")})
            client.update(rng.choice(client.connections()), labels={"team": rng.choice("ab")})
            client.repair(all=True)
            client.cut(rng.choice(client.connections()).working.links[0])

        def is_whole():
            truth = {each.id: each.to_dict() for each in client.connections()}
            states = {name: each["state"] for name, each in read_picture(plain).items()}
            of_team = {name: each for name, each in truth.items() if each["labels"]["team"] == "a"}
            pictures = everything, read_picture(command), labelled, states
            return pictures == (truth, truth, of_team, {name: each["state"] for name, each in truth.items()})

        churn()
        with (
            Client(",".join(addresses)) as follower,
            printing(recipe, tmp_path / "recipe.log") as plain,
            printing(watch, tmp_path / "watch.log") as command,
        ):
            for picture, labels in ((everything, {}), (labelled, {"team": "a"})):
                threading.Thread(target=keep_picture, args=(follower, picture, labels), daemon=True).start()
            for _ in range(3):
                churn()
                eventually(is_whole)
                for each in (plain, command):
                    each.popen.send_signal(signal.SIGSTOP)
                os.kill(killed := lab.facts["pids"]["controller"], signal.SIGKILL)
                churn()
                for each in (plain, command):
                    each.popen.send_signal(signal.SIGCONT)
                eventually(is_whole)
                eventually(lambda killed=killed: killed not in lab.facts["pids"].values())
