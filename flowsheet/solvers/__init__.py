"""The solvers that a program calls: dense QPs, in Python and in C, and IPOPT."""
