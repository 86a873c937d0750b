"""Networks, processes, events, objectives and problems: immutable pytrees and their equations."""

from jsdectrl.released_paths import keep_paths

keep_paths(__name__, "cost")
