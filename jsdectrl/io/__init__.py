"""Logs, edge lists, scenarios and saved files."""
