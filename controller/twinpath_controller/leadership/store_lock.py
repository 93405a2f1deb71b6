"""A leader's hold on its store.

A leader writes and commands only while it holds the store's lock. It gives the lock up as soon as the store is found to
be behind what the leader or an agent has seen. It takes the lock again if the store comes back with every commit, and
no other controller has led.
"""

from collections.abc import Callable

from twinpath.sdk.errors import InputError, TwinpathError, UnavailableError
from twinpath_controller.control.core import Control
from twinpath_controller.control.steps import Commit
from twinpath_controller.leadership.host import Host
from twinpath_controller.leadership.seen import BehindError, Seen
from twinpath_controller.store import DeposedError, InDoubtError, Store, cannot_write

BEHIND_PAUSE = 0.5
"""How often a store that is behind is looked at."""


class StoreLock:
    def __init__(self, host: Host, store: Store, control: Control, seen: Callable[[], Seen]) -> None:
        """The store must be locked and open. `seen` returns the commits that the store must hold."""
        self._host, self._store, self._control, self._seen = host, store, control, seen
        self.is_held = True
        self._logged_causes: set[str] = set()
        store.on_lost = lambda: self.give_up(store.error)

    async def commit(self, commit: Commit) -> None:
        store, was_failing = self._store, self._store.error
        try:
            if not self.is_held:
                raise cannot_write(store.error)
            await store.write(commit.transaction, urgent=commit.urgent)
        except UnavailableError as error:
            commit.error, commit.in_doubt = error, isinstance(error, InDoubtError)
        if self.is_held and store.error != was_failing:
            if store.error:
                self._host.log("error", f"the store cannot be written: {store.error}")
            else:
                self._host.log("warning", "the store works again")

    async def check(self) -> None:
        """Give up the lock if the store has gone back, or if another controller has written to it."""
        try:
            await self._expect_own_store()
        except (BehindError, DeposedError) as error:
            self.give_up(str(error))
        except TwinpathError:
            pass  # If the lock has been lost too, the store has called `on_lost`.

    def give_up(self, cause: str, quietly: bool = False) -> None:
        if self.is_held:
            self.is_held, self._store.error, self._logged_causes = False, cause, {cause}
            if not quietly:
                self._host.log("error", f"{cause}. Nothing is commanded meanwhile, and the light stays on")
            self._control.store_went_away(cannot_write(cause))
            self._host.wake()

    async def try_to_regain(self) -> bool:
        """Try to lock the store again. Return whether that succeeded and the store lacks nothing; then call `resume`.

        Raises `DeposedError` if another controller has led meanwhile.
        """
        store = self._store
        try:
            if await store.confirm_lock():
                await store.unlock()
            # Check before taking the lock, because a controller that starts afresh on this store needs the lock.
            await self._expect_own_store()
            if not await store.lock():
                return False
            await self._expect_own_store()
            await store.reopen()
        except DeposedError:
            raise
        except TwinpathError as error:
            await store.unlock()
            store.error = str(error)
            if store.error not in self._logged_causes:
                self._logged_causes.add(store.error)
                self._host.log("error", store.error)
            await self._host.sleep(BEHIND_PAUSE if isinstance(error, BehindError | InputError) else 0)
            return False
        return await store.confirm_lock()

    def resume(self) -> None:
        self.is_held = True
        self._host.log("warning", "the store is back, and this controller still leads")
        self._control.store_is_back()

    async def _expect_own_store(self) -> None:
        if not self._control.includes(await self._seen().check_store(self._store)):
            raise DeposedError(f"another controller has taken over {self._store.location}")
