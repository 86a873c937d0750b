"""Event samplers, and the one rollout that everything uses."""
