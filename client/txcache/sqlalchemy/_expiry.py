"""Making a session forget what it loaded at another snapshot."""

from typing import Any

from sqlalchemy import Result, inspect
from sqlalchemy.engine import IteratorResult
from sqlalchemy.engine.result import SimpleResultMetaData
from sqlalchemy.orm import MANYTOONE, InstanceState, ORMExecuteState, Session


def expire_unchanged(session: Session) -> None:
    """Like `expire_all`, but changes that are waiting to be flushed stay."""
    deleted = session.deleted
    for instance in session.identity_map.values():
        state: InstanceState[Any] = inspect(instance)
        names = set(state.unmodified)
        if state.modified or instance in deleted:
            # The flush must check the version that the change was based on.
            if (version := state.mapper.version_id_col) is not None:
                names.discard(state.mapper.get_property_by_column(version).key)
        else:
            state.expired = True  # so that `get` finds out if the row has gone
        if names:
            Session.expire(session, instance, names)  # Given names, it does not cascade.


def restart_load(load: ORMExecuteState) -> Result[Any] | None:
    """Mend an attribute's load that was already under way when its instance was expired."""
    if state := load.load_options._refresh_state:
        # SQLAlchemy will take it that this load fetched all that had expired.
        for name in state.expired_attributes & set(state.mapper.column_attrs.keys()):
            if not state.mapper.column_attrs[name].deferred:
                getattr(state.obj(), name)
    elif (state := load.lazy_loaded_from) and (path := load.loader_strategy_path):
        relationship: Any = path[-1]
        if relationship.direction is MANYTOONE:
            # The statement has the foreign key as it was at the other snapshot.
            related = getattr(state.obj(), relationship.key)
            rows = [] if related is None else [(related,)]
            return IteratorResult(SimpleResultMetaData([relationship.key]), iter(rows))
    return None
