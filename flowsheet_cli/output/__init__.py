"""Where results go: the terminal, figures, files and the report."""
