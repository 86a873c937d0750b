"""Whom a post addresses, and which post it answers."""
