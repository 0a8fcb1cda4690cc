/* The runtime as one translation unit. Each part builds on those above it, and only the FMI functions are visible. */
#include <float.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

#include "batches.c"
#include "sparse_lu.c"
#include "elimination.c"
#include "substitution.c"
#include "matrix.c"
#include "matrix_plan.c"
#include "factorisation.c"
#include "pivot_orders.c"
#include "history.c"
#include "profile.c"
#include "solver.c"
#include "instance.c"
#include "linear_loops.c"
#include "newton.c"
#include "broyden.c"
#include "loops.c"
#include "mixed.c"
#include "vectors.c"
#include "evaluate.c"
#include "assertions.c"
#include "events.c"
#include "scales.c"
#include "step.c"
#include "polynomial.c"
#include "iteration_matrix.c"
#include "rodas.c"
#include "integrator.c"
#include "explicit.c"
#include "bdf.c"
#include "stiffness.c"
#include "fading.c"
#include "methods.c"
#include "rows.c"
#include "constraints.c"
#include "delays.c"
#include "initialise.c"
#include "intervals.c"
#include "guards.c"
#include "crossings.c"
#include "advance.c"
#include "sensitivity.c"
#include "component.c"
#include "trials.c"
#include "access.c"
#include "exchange.c"
#include "saving.c"
#if FMI_VERSION == 2
#include "fmi2.c"
#else
#include "fmi3.c"
#endif
#include "partials.c"
