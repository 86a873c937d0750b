"""The parts of the saved format: its container, its values and its kinds."""
