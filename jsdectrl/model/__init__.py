"""Networks, processes, events, objectives and problems: immutable pytrees and their equations."""
