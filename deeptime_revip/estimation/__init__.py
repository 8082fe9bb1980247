"""The public classes: arguments in, a fit called, the model and the report stored."""
