"""One sampling interval of a model, with exact sensitivities."""
