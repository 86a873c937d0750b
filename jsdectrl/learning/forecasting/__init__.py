"""The posts and opinions to come, with intervals that the log's own past has checked."""
