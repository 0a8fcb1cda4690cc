"""The controller interface, and controllers. Their public names are in `pyfmi_ctl`."""
