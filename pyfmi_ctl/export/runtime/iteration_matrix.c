/* The linear equations of an implicit step: (w I - J) k = r, where J is the Jacobian of the derivatives by the states.
 *
 * J is dense wherever the states share an algebraic variable, so it is never formed. With the equations
 * F(x', x, z, t) = 0, the same k solves the sparse (w F_x' + F_x) k + F_z dz = F_x' r. */

/* The matrix has been factorised with the weight w. `right` and `found` are by state. The derivatives' rate of change
 * with the time, and with inputs that have slopes, is added to r `time_weight` times. Gives what lu_solve does. */
static double solve_for_states(const Instance *m, const Matrix *matrix, const double *right, double time_weight, double *found) {
    const int size = matrix->system->size, first_derivative = SLOT_STATES + model.state_count;
    const bool has_slopes = !isnan(m->progress.slope_time);
    double *rows = matrix->vectors, *solution = rows + size;
    memset(rows, 0, (size_t)size * sizeof(double));
    for (int e = 0; e < matrix->entry_count; e++) {
        const Entry *entry = &matrix->entries[e];
        if (is_derivative(entry->slot))
            rows[entry->row] += matrix->partials[e] * right[entry->slot - first_derivative];
        else if (entry->slot == SLOT_TIME)
            rows[entry->row] -= matrix->partials[e] * time_weight;
        else if (has_slopes && input_of(entry->slot) >= 0)
            rows[entry->row] -= matrix->partials[e] * m->slopes[input_of(entry->slot)] * time_weight;
    }
    const double ignored = matrix_solve(matrix, rows, solution);
    for (int k = 0; k < size; k++) {
        const int slot = matrix->system->unknowns[k];
        if (is_derivative(slot)) found[slot - first_derivative] = solution[k];
    }
    return ignored;
}

/* Rough costs from the pattern alone, in arithmetic operations of a kernel. This one is that of solve_for_states. */
static inline double matrix_solve_cost(const Matrix *m) {
    return 30 + 2.0 * m->entry_count + 6.0 * m->square.size + 3.0 * m->diagonal.starts[m->square.size];
}

static inline double matrix_factor_cost(const Matrix *m) {
    const Factors *f = &m->diagonal;
    double updates = 0;
    for (int k = 0; k < f->size; k++) {
        for (int p = f->starts[k]; p < f->splits[k]; p++) updates += f->starts[f->rows[p] + 1] - f->splits[f->rows[p]];
    }
    return 60 + 6.0 * m->entry_count + 15.0 * f->size + 4.0 * f->starts[f->size] + 3 * updates;
}
