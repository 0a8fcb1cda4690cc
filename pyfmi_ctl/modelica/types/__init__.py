"""Syntax in a scope to typed expressions, statements and functions. Ranks are known here, and sizes later."""
