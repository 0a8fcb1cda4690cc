/* Exact directional derivatives, by the implicit function theorem on all of the model's equations. */

static bool fail_no_derivative(Instance *m, const Matrix *matrix, int entry) {
    const Entry *at = &matrix->entries[entry];
    return fail(m, "The derivative of %s by %s is not finite", model.names[matrix->system->unknowns[at->row]],
                model.names[at->slot]);
}

static Matrix *factored_sensitivity(Instance *m) {
    const System *system = m->values[SLOT_PHASE] == PHASE_INITIAL ? model.initial_sensitivity : model.sensitivity;
    Matrix *matrix = matrix_of(m, system);
    if (!matrix || !evaluate(m, VALID_ALL)) return NULL;
    if (m->factored_sensitivity == system) return matrix;
    matrix_differentiate(matrix, m->values);
    for (int e = 0; e < matrix->entry_count; e++) {
        if (matrix->entries[e].position < 0 || isfinite(matrix->partials[e])) continue;
        fail_no_derivative(m, matrix, e);
        return NULL;
    }
    const LuStatus status = matrix_factor(matrix, m->values, 1);
    if (status == LU_NO_MEMORY) fail(m, "Out of memory");
    if (status == LU_SINGULAR)
        fail(m, "The equation for %s is singular, so there is no derivative", model.names[system->unknowns[matrix->failed_column]]);
    if (status != LU_DONE) return NULL;
    m->factored_sensitivity = system;
    return matrix;
}

/* Given the changes of known slots in m->seeds, add those of all others. The second pass refines the first. */
static bool propagate_seeds(Instance *m) {
    Matrix *matrix = factored_sensitivity(m);
    if (!matrix) return false;
    const int size = matrix->system->size;
    double *right = matrix->vectors, *change = right + size;
    for (int pass = 0; pass < 2; pass++) {
        memset(right, 0, (size_t)size * sizeof(double));
        for (int e = 0; e < matrix->entry_count; e++) {
            const double seed = m->seeds[matrix->entries[e].slot];
            if (seed == 0) continue;
            if (!isfinite(matrix->partials[e])) return fail_no_derivative(m, matrix, e);
            right[matrix->entries[e].row] -= matrix->partials[e] * seed;
        }
        matrix_solve(matrix, right, change);
        for (int k = 0; k < size; k++) m->seeds[matrix->system->unknowns[k]] += change[k];
    }
    return true;
}
