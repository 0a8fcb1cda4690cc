"""The instance tree: lookup, inheritance, modifiers and redeclarations. Nothing here needs a value."""
