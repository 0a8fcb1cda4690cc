"""Tables of input values, from text files and DataFrames."""

from pyfmi_ctl.input_files.delimited import read_input_file
from pyfmi_ctl.input_files.frames import read_input_frame, read_series

__all__ = ["read_input_file", "read_input_frame", "read_series"]
