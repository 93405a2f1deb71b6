"""Copies a whole store into an empty one, of either kind."""

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath_controller.control.stored import Position, StoredState, Transaction
from twinpath_controller.store import Store


async def copy_store(source: Store, target: Store, may_be_in_use: bool = False) -> StoredState:
    """Copy the store, read the copy back, and return it. The source is not changed. Raises `TwinpathError`.

    A store that is in use is read in one transaction, so the copy is as one commit left it.
    """
    if source.location == target.location:
        raise InputError(f"{source.location} cannot be copied onto itself")
    for store in (target,) if may_be_in_use else (source, target):
        if not await store.lock():
            raise TwinpathError(f"a controller is using {store.location}; stop it, and any standby, first")
    if (state := await source.read()) == StoredState():
        raise InputError(f"there is no store at {source.location}")
    if (present := await target.read()) != StoredState():
        raise InputError(
            f"{target.location} holds a store already, with {len(present.connections):,} connections; "
            "a copy never overwrites a store"
        )
    await target.open(Position())
    await target.write(_whole(state), urgent=False)
    if await target.read() != state:
        raise TwinpathError(f"{target.location} does not read back as it was written; do not use it")
    if not (may_be_in_use or await source.confirm_lock()):
        raise TwinpathError(f"the lock of {source.location} was lost meanwhile, so the copy may be out of date")
    return state


def _whole(state: StoredState) -> Transaction:
    return Transaction(
        list(state.connections),
        [each.id for each in state.connections],
        [],
        list(state.links),
        list(state.requests),
        state.last_number,
        state.last_sequence,
        state.lineage,
        Position(),
        (state.fibres, state.absent),
        state.connection_count,
        state.reloaded,
    )
