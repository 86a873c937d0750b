"""From a log's posts and edges to a `Log`, and to the account of how it was read."""

from typing import Any

import numpy as np
import polars as pl

from jsdectrl.io.reading.columns.headers import Roles
from jsdectrl.io.reading.columns.ids import number_ids
from jsdectrl.io.reading.columns.roles import unused
from jsdectrl.io.reading.edges import Edges, as_network
from jsdectrl.io.reading.table import Table
from jsdectrl.model.events import Events
from jsdectrl.model.log import Clock, Log


def assemble(
    posts: pl.DataFrame,
    posters: pl.Series,
    edges: Edges | None,
    window: tuple[float, float],
    clock: Clock,
) -> Log:
    """The log of posts with a time, a user and a mark, and perhaps `to`, cascade and sequence."""
    people = posts.select(pl.col("^(user|to)$"))
    ends = [edges.causes, edges.affected, edges.users] if edges else []
    ids, numbers = number_ids([*people, posters, *ends])
    # The order that Events keeps, with ties settled by the columns that it does not hold.
    posts = posts.with_columns(**dict(zip(people.columns, numbers, strict=False))).sort(pl.all())
    column = {cells.name: cells.to_numpy() for cells in posts}
    users, marks, addressees = column["user"], column["mark"], column.get("to")
    network = None
    if edges:
        network = as_network(numbers[-3], numbers[-2], len(ids))
    elif addressees is not None and (linked := (addressees >= 0) & (addressees != users)).any():
        pairs = np.stack([users[linked], addressees[linked]])
        network = as_network(pairs.ravel(), pairs[::-1].ravel(), len(ids))
    marks = None if np.isnan(marks).all() else marks
    ids = ids or ["0"]
    events = Events(column["time"], users, window[1], marks, start=window[0], population=len(ids))
    cascades, sequences = column.get("cascade"), column.get("sequence")
    return Log(events, tuple(ids), clock, network, addressees, cascades, sequences=sequences)


def describe(log: Log, table: Table, roles: Roles, edges: Edges | None) -> dict[str, Any]:
    """What was read, as plain values for `Log.reading`."""
    events = log.events
    keys = [key for key in (events.times, events.users, log.sequences) if key is not None]
    repeats = int(np.all([np.diff(key) == 0 for key in keys], axis=0).sum())
    if repeats:
        table.guess(f"posts at the same time as another by their author were kept: {repeats:,}.")
    network = log.network and {
        "source": edges.source if edges else "who addresses whom",
        "edges": log.network.edges,
        "direction": edges.direction if edges else "each edge acts both ways",
    }
    return {
        "source": table.name,
        "format": table.format,
        "encoding": table.encoding,
        "events": len(events),
        "users": len(log.ids),
        "silent_users": len(log.ids) - int(np.count_nonzero(np.bincount(events.users))),
        "sequences": None if log.sequences is None else int(log.sequences.max(initial=-1)) + 1,
        "opinions": 0 if events.marks is None else int(np.isfinite(events.marks).sum()),
        "columns": {role: " + ".join(table.header[k] for k in roles[role]) for role in roles},
        "unused_columns": [table.header[k] for k in unused(table, roles) if table.header[k]]
        + table.dropped,
        "start": log.clock.label(events.start),
        "end": log.clock.label(events.horizon),
        "time_unit": log.clock.unit,
        "date_order": table.date_order,
        "zoned": table.offsets is not None,
        "network": network,
    }
