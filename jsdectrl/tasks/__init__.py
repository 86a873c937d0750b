"""Named, versioned problems with known optima, on which to score a controller."""

from jsdectrl.tasks.task import Score, Task, load, names

__all__ = ["Score", "Task", "load", "names"]
