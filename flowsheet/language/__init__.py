"""Blocks, variables, ports and flowsheets, and their flattening to one list of equations."""
