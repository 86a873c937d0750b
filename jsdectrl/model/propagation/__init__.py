"""Information that spreads along edges."""
