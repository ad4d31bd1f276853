"""Running a model that has events, dead times or switches."""
