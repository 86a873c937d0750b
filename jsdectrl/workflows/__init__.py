"""What the commands do: guide, act and run."""
