"""Expressions and their units: what may stand in an equation. Nothing here knows of blocks or ports."""
