/* Exact directional derivatives, by the implicit function theorem on all of the model's equations. */

static Matrix *factored_sensitivity(Instance *m) {
    const System *system = m->progress.phase == PHASE_INITIAL ? model.initial_sensitivity : model.sensitivity;
    Matrix *matrix = matrix_of(m, system);
    if (!matrix || !evaluate(m, VALID_ALL)) return NULL;
    if (m->factored_sensitivity == system) return matrix;
    matrix_differentiate(matrix, m->values);
    const LuStatus status = matrix_factor(matrix, m->values, 1);
    if (status == LU_NO_MEMORY) fail(m, "Out of memory");
    if (status == LU_SINGULAR) {
        const char *name = model.names[system->unknowns[matrix->failed_column]];
        fail(m, "The equation for %s is singular, so there is no derivative", name);
    }
    if (status != LU_DONE) return NULL;
    m->factored_sensitivity = system;
    return matrix;
}

/* A change that passes through an infinite slope is NaN, and so is all that follows from it, but nothing else. */
static void spread_infinite_partials(Instance *m, const Matrix *matrix) {
    for (bool spreading = true; spreading;) {
        spreading = false;
        for (int e = 0; e < matrix->entry_count; e++) {
            const int slot = matrix->entries[e].slot, unknown = matrix->system->unknowns[matrix->entries[e].row];
            const bool infinite = !isfinite(matrix->partials[e]) && m->seeds[slot] != 0;
            if (isnan(m->seeds[unknown]) || !(infinite || (isnan(m->seeds[slot]) && matrix->partials[e] != 0))) continue;
            if (infinite) fail(m, "The derivative of %s by %s is not finite", model.names[unknown], model.names[slot]);
            m->seeds[unknown] = NAN;
            spreading = true;
        }
    }
}

/* By row, what the changes in `seeds` leave of its equation, with the sign turned. */
static void find_imbalance(const Matrix *matrix, const double *seeds, bool is_finite, double *right) {
    const Batches *batches = &matrix->system->partials;
    const int *row = matrix->system->rows;
    const Entry *entry = matrix->entries;
    const double *partial = matrix->partials;
    for (const Batch *batch = batches->items; batch != batches->items + batches->count; batch++) {
        const int width = batch->kernel->selected_count;
        for (int i = 0; i < batch->count; i++, entry += width, partial += width) {
            double sum = 0;
            for (int j = 0; j < width; j++) {
                if (is_finite || isfinite(partial[j])) sum -= partial[j] * seeds[entry[j].slot];
            }
            right[*row++] = sum;
        }
    }
}

/* Given the changes of known slots in m->seeds, add those of all others. A second pass refines the first. */
static bool propagate_seeds(Instance *m) {
    Matrix *matrix = factored_sensitivity(m);
    if (!matrix) return false;
    const int size = matrix->system->size;
    const bool is_finite = are_finite(matrix->partials, matrix->entry_count);
    double *right = matrix->vectors, *change = right + size;
    for (int passes = matrix_needs_refinement(matrix) ? 2 : 1; passes > 0; passes--) {
        find_imbalance(matrix, m->seeds, is_finite, right);
        for (int k = 0; k < size && model.delay_count > 0; k++) {
            if (cut_delay_at(m, matrix->system->unknowns[k]) >= 0) right[k] = 0; /* it keeps its seed */
        }
        matrix_solve(matrix, right, change);
        for (int k = 0; k < size; k++) m->seeds[matrix->system->unknowns[k]] += change[k];
    }
    fail(m, "The derivative is not finite");
    if (!is_finite) spread_infinite_partials(m, matrix);
    return true;
}
