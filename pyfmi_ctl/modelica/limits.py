"""How large a model may be. Beyond these it is refused at once, before time or memory runs out."""

SCALARS = 5_000_000  # in one array, and in the whole model
COMPONENTS = 1_000_000
DIMENSIONS = 32
OPERATIONS = 50_000_000  # on the elements of arrays and in the rounds of loops, in all equations together
NESTING = 200  # of brackets, statements, dotted names, classes, components, base classes and aliases
BASE_CLASSES = 2_000  # of one class, each counted as often as it is inherited
CALL_DEPTH = 200
STATEMENTS = 1_000_000  # that one call of a function, or one algorithm, runs at export
STRING_LENGTH = 10_000_000
