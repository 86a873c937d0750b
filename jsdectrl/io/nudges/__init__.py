"""Files of decisions to nudge or not."""
