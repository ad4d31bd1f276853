"""From a program to C, and from that to a loaded library."""
