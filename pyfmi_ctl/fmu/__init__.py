"""One FMU as something that can be stepped."""
