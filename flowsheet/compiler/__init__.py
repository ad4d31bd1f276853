"""From flat equations to a checked, reduced and sorted system."""
