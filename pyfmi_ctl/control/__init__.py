"""The controller interface, and controllers."""
