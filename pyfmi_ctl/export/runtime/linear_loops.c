/* Linear algebraic loops with a regular matrix. Newton's method takes over the others, and explains a failure. */

/* A refinement is a rounding error if it is below this share of an unknown's size. */
static const double LARGEST_REFINEMENT = 1e-6;

static void place_guess(Instance *m, const System *system, const double *guess) {
    for (int k = 0; k < system->size; k++) m->values[system->unknowns[k]] = guess[k];
}

/* `slot` is the unknown that a loop's solution has left open, or 0. */
static void set_free_unknown(Instance *m, Matrix *matrix, int slot) {
    if (slot || m->free_slot == matrix->free_slot) m->free_slot = slot;
    matrix->free_slot = slot;
}

/* Subtract the solution for the present residuals from the unknowns. Gives it, or NULL if it is not finite. */
static const double *correct_unknowns(Instance *m, const Loop *loop, const Matrix *matrix) {
    const int n = loop->system->size;
    const int *slots = loop->system->unknowns;
    double *found = matrix->vectors, *residuals = found + n, *values = m->values;
    compute(&loop->residuals, values, found);
    for (int i = 0; i < n; i++) residuals[loop->rows[i]] = found[i];
    matrix_solve(matrix, residuals, found);
    for (int k = 0; k < n; k++) values[slots[k]] -= found[k];
    return are_finite(found, n) ? found : NULL;
}

static bool refine_unknowns(Instance *m, const Loop *loop, const Matrix *matrix) {
    const double *change = correct_unknowns(m, loop, matrix);
    for (int k = 0; change && k < loop->system->size; k++) {
        if (fabs(change[k]) > LARGEST_REFINEMENT * magnitude(m->values, loop->system->unknowns[k])) return false;
    }
    return change;
}

/* It starts from 0, so the solution does not depend on the last. On failure the unknowns keep their values. */
static bool solve_linear_loop(Instance *m, const Loop *loop) {
    const System *system = loop->system;
    Matrix *matrix = matrix_of(m, system);
    if (!matrix) return false;
    double *guess = matrix->vectors + 4 * (size_t)system->size, *values = m->values;
    for (int k = 0; k < system->size; k++) guess[k] = values[system->unknowns[k]], values[system->unknowns[k]] = 0;
    if (factor_loop(matrix, values, m->pivot_orders[system->id]) == LU_DONE && correct_unknowns(m, loop, matrix) &&
        (!matrix_needs_refinement(matrix) || refine_unknowns(m, loop, matrix))) {
        set_free_unknown(m, matrix, 0);
        return true;
    }
    place_guess(m, system, guess);
    return false;
}
