"""Whom to nudge, within a budget and limits that users can rely on."""
