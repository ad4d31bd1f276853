"""The two machines that run a program in Python: CasADi's virtual one, and compiled code."""
