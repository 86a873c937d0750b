"""From paths and compressed files to bytes."""
