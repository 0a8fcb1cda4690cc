"""What goes into the FMU: C code and the model description."""
