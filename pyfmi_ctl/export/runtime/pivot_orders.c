/* Loops that cannot have their pivots on the diagonal, such as those of a linkage or a motor. Exchanging rows anew
 * each time is slow, so the elimination is planned for the exchanges that were found, until they no longer serve.
 *
 * The rounding errors depend on that order, so it is stored with the values: for each row how far it moves, and then
 * how often the order has failed. */

/* Planning costs about as much as this many factorisations with exchanges. */
enum { FAILURES_BEFORE_PLANNING = 8 };

/* Share out a store among the loops of the run, by their systems. Gives its length, and with NULL only that. */
static size_t place_pivot_orders(double *store, double **orders) {
    const Program *programs[] = {&model.dynamics, &model.remainder};
    size_t length = 0;
    for (int p = 0; p < 2; p++) {
        for (int i = 0; i < programs[p]->count; i++) {
            const Loop *loop = programs[p]->stages[i].loop;
            if (!loop || loop->system->size == 1) continue;
            if (store) orders[loop->system->id] = store + length;
            length += (size_t)loop->system->size + 1;
        }
    }
    return length;
}

static bool has_exchanges(const double *order, int size) {
    for (int row = 0; order && row < size; row++) {
        if (order[row] != 0) return true;
    }
    return false;
}

static bool plan_for_order(Matrix *m, const double *order) {
    const int n = m->system->size;
    int *pivot_rows = allocate((size_t)n, sizeof(int));
    for (int row = 0; pivot_rows && row < n; row++) pivot_rows[row + (int)order[row]] = row;
    const bool done = pivot_rows && matrix_plan(m, pivot_rows);
    free(pivot_rows);
    memcpy(m->planned_order, order, (size_t)n * sizeof(double));
    if (!done) m->planned_order[0] = NAN;
    return done;
}

/* Differentiate a loop and factorise it. `order` is NULL for those of initialisation, which keep none. */
static LuStatus factor_loop(Matrix *m, double *values, double *order) {
    const int n = m->system->size;
    if (order && memcmp(order, m->planned_order, (size_t)n * sizeof(double)) && !plan_for_order(m, order)) return LU_NO_MEMORY;
    matrix_differentiate(m, values);
    const LuStatus status = matrix_factor(m, values, 1);
    if (order && status == LU_DONE && m->factors == &m->pivoted && ++order[n] >= FAILURES_BEFORE_PLANNING) {
        for (int row = 0; row < n; row++) order[row] = m->pivoted.step_of_row[row] - row;
        order[n] = 0;
    }
    return status;
}
