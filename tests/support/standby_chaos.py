"""Chaos on PostgreSQL with a standby, with the database as the witness that there is one writer at a time.

python -m tests.support.standby_chaos FAULTS [SEED]
"""

import asyncio
import contextlib
import itertools
import logging
import random
import sys

from tests.support.processes import free_port, start_postgres
from twinpath import Demand
from twinpath_controller import load_topology
from twinpath_controller.lab.chaos import PROBLEMS, chaos_run
from twinpath_controller.lab.testbed import LabSettings, running

WITNESS = """
CREATE TABLE twinpath.writes (place bigserial, process text, epoch bigint);
CREATE FUNCTION twinpath.note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO twinpath.writes (process, epoch)
    SELECT current_setting('application_name'), (value::json->>2)::bigint FROM twinpath.facts WHERE name = 'counters';
    RETURN NULL;
END $$;
CREATE TRIGGER note AFTER INSERT ON twinpath.facts FOR EACH STATEMENT EXECUTE FUNCTION twinpath.note()
"""
"""Every commit sets the facts. This notes which process did, and under which epoch."""


async def standby_chaos(postgres, topology, faults, seed, nodes_per_process=1):
    @contextlib.asynccontextmanager
    async def stop_database():
        await asyncio.to_thread(postgres.stop, rng.random() < 0.5)
        yield
        await asyncio.to_thread(postgres.start)

    rng, ports = random.Random(seed), [f"--{flag}=127.0.0.1:{free_port()}" for flag in ("listen", "http")]
    async with running(
        LabSettings(topology, [*ports, *postgres.flags()], nodes_per_process=nodes_per_process, standby=True)
    ) as testbed:
        postgres.query(WITNESS)
        summary = await chaos_run(testbed, Demand("", ""), 10, seed, faults, lambda *progress: None, stop_database)
        logs = "".join(path.read_text() for path in (testbed.state_dir / "logs").iterdir())
    assert "Traceback" not in logs, logs[logs.index("Traceback") :][:3_000]
    writes = postgres.query("SELECT process, epoch FROM twinpath.writes ORDER BY place")
    writers = [writer for writer, _ in itertools.groupby(writes)]
    assert all(old[1] < new[1] for old, new in itertools.pairwise(writers)), "there were two writers at once"
    return summary | {"commits": len(writes), "takeovers": len(writers) - 1}


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    seed = int(sys.argv[2]) if sys.argv[2:] else random.SystemRandom().randrange(10**9)
    print("seed", seed, flush=True)
    with start_postgres() as server:
        print(result := asyncio.run(standby_chaos(server, load_topology("nsfnet16"), int(sys.argv[1]), seed)))
    sys.exit(any(result[name] for name in PROBLEMS))
