"""Budgets, effort, sensitivities and the choice of users."""
