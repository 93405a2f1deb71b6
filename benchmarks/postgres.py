"""A PostgreSQL server of our own, for benchmarks and tests: a new cluster on a free port, with a password."""

import copy
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import psycopg

from twinpath_controller.lab.embedded_broker import claim_port

USER = "twinpath"


def find_programs() -> Path | None:
    """The folder of `initdb` and `postgres`. Debian keeps them off the path."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    found = debian[-1] if debian else shutil.which("initdb")
    return Path(found).resolve().parent if found else None


class Postgres:
    def __init__(
        self, port: int = 0, hosts: str = "127.0.0.1", prefix: Sequence[str] = (), certificate: Path | None = None
    ) -> None:
        """`prefix` is a command to run it under, such as `ip netns exec NAME`. A certificate has a `.key` beside it."""
        if not (programs := find_programs()):
            raise RuntimeError("this needs the system package postgresql")
        self._folder, self.port = Path(tempfile.mkdtemp(prefix="twinpath-postgres-")), port or claim_port()
        self.password, self.password_file = secrets.token_hex(12), self._folder / "password"
        self.password_file.write_text(self.password)
        self.url, self._log = f"postgresql://{USER}@127.0.0.1:{self.port}/postgres", self._folder / "log"
        as_user: list[str] = []
        for suffix, name in ((".pem", "server.crt"), (".key", "server.key")) if certificate else ():
            shutil.copy(Path(str(certificate)).with_suffix(suffix), self._folder / name)
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            for path in (self._folder, *self._folder.iterdir()):
                shutil.chown(path, "nobody")
            as_user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        data, login = self._folder / "data", [f"--username={USER}", f"--pwfile={self.password_file}"]
        options = ["--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync"]
        subprocess.run(
            [*as_user, programs / "initdb", *login, *options, data], check=True, capture_output=True, cwd="/"
        )
        with (data / "pg_hba.conf").open("a") as rules:
            rules.write("host all all all scram-sha-256\n")
        where = ["-h", hosts, "-k", ""]
        where += ["--ssl=on", "--ssl-cert-file=../server.crt", "--ssl-key-file=../server.key"] if certificate else []
        self._programs, self._as_user = programs, as_user
        self._command = [*prefix, *as_user, str(programs / "postgres"), *where]
        self.start()

    def base_backup(self, port: int, streaming: bool = False) -> "Postgres":
        """Return a copy of the running server, not yet started. With `streaming` it is a replica of this one."""
        other = copy.copy(self)
        other._folder, other.port = Path(tempfile.mkdtemp(prefix="twinpath-postgres-")), port
        other.url, other._log = self.url.replace(f":{self.port}/", f":{port}/"), other._folder / "log"
        if self._as_user:
            shutil.chown(other._folder, "nobody")
        options = ["--checkpoint=fast", "--no-sync", *(["--write-recovery-conf"] if streaming else [])]
        subprocess.run(
            [*self._as_user, self._programs / "pg_basebackup", "-d", self.url, "-D", other._folder / "data", *options],
            env=os.environ | {"PGPASSWORD": self.password},
            check=True,
            capture_output=True,
            cwd="/",
        )
        del other.process
        return other

    def start(self) -> None:
        command = [*self._command, "-D", str(self._folder / "data"), "-p", str(self.port)]
        with self._log.open("ab") as log:
            starts = self._starts()
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd="/")
        while self._starts() == starts:
            if self.process.poll() is not None:
                raise RuntimeError(self._log.read_text())
            time.sleep(0.01)

    def _starts(self) -> int:
        return self._log.read_bytes().count(b"ready to accept ")

    def stop(self, crash: bool = False) -> None:
        self.process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
        self.process.wait()

    def query(self, statements: Any) -> list[Any]:
        with psycopg.connect(self.url, password=self.password, autocommit=True) as connection:
            cursor = connection.execute(statements)
            return cursor.fetchall() if cursor.description else []

    def flags(self, schema: str = "") -> list[str]:
        return [f"--store={self.url}{schema and f'?schema={schema}'}", f"--store-password-file={self.password_file}"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if hasattr(self, "process"):
            self.stop(crash=True)
        shutil.rmtree(self._folder, ignore_errors=True)
