"""The lab's processes: starting them, starting them again, and leaving none behind.

Each child has a log file, and a supervisor task that starts it again when it exits. All children are in the process
group of the clean-up process (see `cleanup`), which ends them even if the lab itself is killed.
"""

import asyncio
import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath_controller.processes import start

log = logging.getLogger(__name__)
RESTART_PAUSES = (0.2, 5.0)
STEADY_SECONDS = 10.0
MAX_LOG_BYTES = 8 * 2**20
NICENESS = 10


class Child:
    def __init__(self, name: str, command: Callable[[], list[str]], log_path: Path, piped: bool, niceness: int) -> None:
        self.name, self.command, self.log_path, self.piped, self.niceness = name, command, log_path, piped, niceness
        self.process: asyncio.subprocess.Process | None = None
        self.expected_to_die = False
        """The lab has killed the process on purpose, and has yet to start it again."""
        self.may_restart = asyncio.Event()
        """A scenario clears this, to keep a process that it has killed from being started again."""
        self.may_restart.set()
        self.log_start = 0

    @property
    def pid(self) -> int | None:
        return self.process.pid if self.process and self.process.returncode is None else None

    @property
    def last_pid(self) -> int | None:
        return self.process.pid if self.process else None

    def send_signal(self, number: int) -> None:
        if pid := self.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    @property
    def is_running(self) -> bool:
        return self.pid is not None

    def kill(self, until_resumed: bool = False) -> None:
        self.expected_to_die = True
        if until_resumed:
            self.may_restart.clear()
        self.send_signal(signal.SIGKILL)

    def pause(self) -> None:
        self.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.may_restart.set()
        self.send_signal(signal.SIGCONT)

    def log_lines(self) -> list[str]:
        """Return what the process has logged since it was last started."""
        with self.log_path.open("rb") as file:
            file.seek(self.log_start)
            lines = file.read().decode(errors="replace").splitlines()
        for index, line in enumerate(lines):
            with contextlib.suppress(ValueError, KeyError, TypeError):
                lines[index] = json.loads(line)["message"]
        return lines

    def failure(self) -> TwinpathError:
        """Return why the process stopped. If it exited with an error, the cause is the last line of its log."""
        status = self.process.returncode if self.process else None
        cause = (self.log_lines() or ["it gave no reason"])[-1]
        if status == 2:
            return InputError(cause)
        if status == 0:
            cause = "it exited with status 0, as it does on SIGTERM or SIGINT"
        elif status and status < 0:
            cause = f"it was killed by signal {-status} ({signal.strsignal(-status)})"
        elif status:
            cause += f" (exit status {status})"
        return TwinpathError(f"the {self.name} stopped: {cause}")


class Children:
    def __init__(self, logs: Path, leftovers: Iterable[Path], environment: dict[str, str], lock: int) -> None:
        """The clean-up process holds `lock` too, so that no new lab starts in the folder before it has cleaned up."""
        self._logs, self._environment = logs, environment
        self._all: list[Child] = []
        self._supervisors: dict[Child, asyncio.Task[None]] = {}
        self.on_change: Callable[[], None] = lambda: None
        cleanup = [sys.executable, "-I", "-S", str(Path(__file__).with_name("cleanup.py")), *map(str, leftovers)]
        quiet = subprocess.DEVNULL
        self._cleanup = subprocess.Popen(
            cleanup, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0, pass_fds=[lock]
        )

    async def start(
        self,
        name: str,
        command: Callable[[], list[str]],
        log_name: str = "",
        piped: bool = False,
        niceness: int = NICENESS,
    ) -> Child:
        """Start a child. `piped` gives it pipes for its standard input and output."""
        child = Child(name, command, self._logs / f"{log_name or name}.log", piped, niceness)
        self._all.append(child)
        await self.launch(child)
        return child

    async def launch(self, child: Child) -> None:
        large = child.log_path.exists() and child.log_path.stat().st_size > MAX_LOG_BYTES
        with child.log_path.open("wb" if large else "ab") as file:
            child.log_start = file.tell()
            group = self._cleanup.pid
            child.process = await start(child.command(), child.piped, file, env=self._environment, process_group=group)
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, child.process.pid, os.nice(0) + child.niceness)
        self.on_change()

    def keep_alive(self, child: Child) -> None:
        self._supervisors[child] = asyncio.create_task(self._supervise(child))

    async def end(self, child: Child) -> None:
        self._supervisors.pop(child).cancel()
        await self._end([child])
        self._all.remove(child)

    async def _supervise(self, child: Child) -> None:
        pause = RESTART_PAUSES[0]
        while child.process:
            started = time.monotonic()
            status = await child.process.wait()
            crashing = status > 0 and time.monotonic() - started < STEADY_SECONDS
            pause = min(2 * pause, RESTART_PAUSES[1]) if crashing else RESTART_PAUSES[0]
            if not child.expected_to_die:
                log.warning("%s; starting it again", child.failure())
            await asyncio.sleep(pause)
            await child.may_restart.wait()
            await self.launch(child)
            child.expected_to_die = False

    def all_steady(self) -> bool:
        return all(child.pid and not child.expected_to_die for child in self._all)

    async def stop(self) -> None:
        """The clients go first, and the broker and the plant last, so that each can disconnect cleanly."""
        for supervisor in self._supervisors.values():
            supervisor.cancel()
        await asyncio.gather(*self._supervisors.values(), return_exceptions=True)
        for child in self._all:
            child.send_signal(signal.SIGCONT)
        last = ("broker", "plant")
        for names in (("traffic",), ("controller",), None, last):
            await self._end([c for c in self._all if c.pid and (c.name in names if names else c.name not in last)])
        with contextlib.suppress(BrokenPipeError):
            self._cleanup.communicate(b"done")

    async def _end(self, children: list[Child]) -> None:
        for child in children:
            child.send_signal(signal.SIGTERM)
            if child.process and child.process.stdin:
                child.process.stdin.close()
        if exits := [asyncio.create_task(child.process.wait()) for child in children if child.process]:
            await asyncio.wait(exits, timeout=3)
            for child in children:
                child.send_signal(signal.SIGKILL)
            await asyncio.wait(exits, timeout=3)
