"""How large a model may be. Beyond these it is refused at once, before time or memory runs out."""

SCALARS = 5_000_000  # in one array, and in the whole model
COMPONENTS = 1_000_000
LOOP_ROUNDS = 5_000_000  # of nested for-equations or reductions together
NESTING = 200  # of brackets, statements, classes, components and base classes
CALL_DEPTH = 200
STATEMENTS = 1_000_000  # that one call of a function, or one algorithm, runs at export
STRING_LENGTH = 10_000_000
