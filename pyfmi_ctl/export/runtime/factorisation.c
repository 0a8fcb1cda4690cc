/* Factorising the square part of a Jacobian, and solving with it. The planned elimination is tried first. Where it doubts
 * a pivot, the rows are scaled and then exchanged as needed. */

/* Models write the largest number for "never", and a row that was scaled by that would underflow. */
static const double LARGEST_SCALE = 1e100;
/* A term this many times the diagonal entry that it is added to swamps it. */
static const double SWAMPING = 10;
static const double MOST_FILL_GROWTH = 1.5, HARMLESS_FILL = 3000;

/* Take the sizes of the first so many in m->sized. True if one has changed. */
static bool measure_columns(Matrix *m, const double *values, int count) {
    bool has_changed = false;
    for (const Unknown *unknown = m->sized; unknown != m->sized + count; unknown++) {
        const double value = magnitude(values, unknown->slot), size = value < LARGEST_SCALE ? value : LARGEST_SCALE;
        has_changed |= size != m->sizes[unknown->column];
        m->sizes[unknown->column] = size;
    }
    return has_changed;
}

static bool factor_as_planned(Matrix *m, const double *values, double derivative_weight) {
    const Elimination *e = &m->elimination;
    double *cells = e->cells;
    if (!cells) return false;
    memcpy(cells, m->partials, (size_t)m->entry_count * sizeof(double));
    memset(cells + m->entry_count, 0, (size_t)(e->cell_count - m->entry_count) * sizeof(double));
    if (!are_finite(m->partials, m->entry_count)) drop_non_finite(cells, m->entry_count);
    for (int i = 0; i < m->rate_count; i++) cells[m->rates[i]] *= derivative_weight;
    for (int i = 0; i < m->repeat_count; i++) cells[m->repeats[i].cell] += cells[m->repeats[i].entry];
    for (int i = 0; i < 2 && m->substitutions[i]; i++) m->substitutions[i]->is_weighed = false;
    measure_columns(m, values, m->sized_count);
    return eliminate(e) && has_sound_pivots(e, m->sizes);
}

/* Fill the square part. Each row is scaled to its largest term, so that pivots are compared free of units. */
static void matrix_scale(Matrix *m, const double *values, double derivative_weight) {
    Sparse *a = &m->square;
    const int n = a->size;
    m->weight = NAN;
    measure_columns(m, values, n);
    memset(a->values, 0, (size_t)a->starts[n] * sizeof(double));
    for (int e = 0; e < m->entry_count; e++) {
        const Entry *entry = &m->entries[e];
        if (entry->position >= 0 && isfinite(m->partials[e]))
            a->values[entry->position] += m->partials[e] * (is_derivative(entry->slot) ? derivative_weight : 1);
    }
    memset(m->row_scales, 0, (size_t)n * sizeof(double));
    for (int k = 0; k < n; k++) {
        for (int p = a->starts[k]; p < a->starts[k + 1]; p++)
            m->row_scales[a->rows[p]] = larger(m->row_scales[a->rows[p]], fabs(a->values[p]) * m->sizes[k]);
    }
    for (int i = 0; i < n; i++) m->row_scales[i] = m->row_scales[i] > DBL_MIN ? 1 / m->row_scales[i] : 1;
    for (int p = 0; p < a->starts[n]; p++) a->values[p] *= m->row_scales[a->rows[p]];
}

static LuStatus factor_anew(Matrix *m, const double *values, double derivative_weight) {
    m->factors = NULL;
    m->was_made_to_pivot = m->must_pivot;
    if (!m->must_pivot && factor_as_planned(m, values, derivative_weight)) return LU_DONE;
    matrix_scale(m, values, derivative_weight);
    m->factors = &m->planned;
    if (!m->must_pivot && !m->elimination.cells && lu_refactor(&m->planned, &m->square)) return LU_DONE;
    if (!m->pivoted.starts && !factors_create(&m->pivoted, m->square.size)) return LU_NO_MEMORY;
    m->factors = &m->pivoted;
    /* Each exchange upsets the order, which leads to more. Where they fill the factors, only the needful ones are made. */
    Pivoting pivoting = CAREFUL;
    if (!m->must_pivot) pivoting.most_entries = MOST_FILL_GROWTH * m->planned.starts[m->square.size] + HARMLESS_FILL;
    const LuStatus status = lu_factor(&m->pivoted, &m->square, pivoting, &m->failed_column);
    if (status != LU_TOO_DENSE) return status;
    return lu_factor(&m->pivoted, &m->square, (Pivoting){NULL, PIVOT_THRESHOLD, DBL_MAX}, &m->failed_column);
}

/* Whether factor_anew would give the factors that are there. */
static bool has_these_factors(Matrix *m, const double *values, double derivative_weight) {
    if (derivative_weight != m->weight || memcmp(m->partials, m->factored, (size_t)m->entry_count * sizeof(double))) return false;
    if (m->must_pivot ? m->factors != &m->pivoted : m->was_made_to_pivot) return false;
    if (m->factors) return !measure_columns(m, values, m->square.size);
    return !measure_columns(m, values, m->sized_count) || has_sound_pivots(&m->elimination, m->sizes);
}

/* Factorise the square part, with the partials by derivatives weighted and infinite ones left out. The result depends
 * on the arguments and the partials alone and not on earlier calls, so a restored instance repeats itself bit for bit. */
static LuStatus matrix_factor(Matrix *m, const double *values, double derivative_weight) {
    if (has_these_factors(m, values, derivative_weight)) return m->status;
    memcpy(m->factored, m->partials, (size_t)m->entry_count * sizeof(double));
    m->status = factor_anew(m, values, derivative_weight);
    m->weight = m->status == LU_NO_MEMORY ? NAN : derivative_weight;
    m->swamping = -1;
    return m->status;
}

/* Elimination that leaves each diagonal entry its weight is as exact as the equations can be evaluated. */
static bool matrix_needs_refinement(Matrix *m) {
    const Elimination *e = &m->elimination;
    if (m->factors) return true;
    if (m->swamping >= 0) return m->swamping;
    m->swamping = m->repeat_count > 0;
    for (const Update *u = e->diagonal_updates; u != e->diagonal_updates + e->diagonal_count && !m->swamping; u++)
        m->swamping = u->target >= m->entry_count || !(fabs(term_of(e, u)) <= SWAMPING * fabs(m->partials[u->target]));
    return m->swamping;
}

/* After a matrix has proved singular. Two brakes that both hold leave open which one carries the torque; with a
 * slightly changed diagonal, a solution is found where the equations agree with each other. */
static LuStatus matrix_factor_nearby(Matrix *m, const double *values) {
    Sparse *a = &m->square;
    m->weight = NAN;
    for (int k = 0; k < a->size; k++) {
        for (int p = a->starts[k]; p < a->starts[k + 1]; p++) {
            if (a->rows[p] == k) a->values[p] += 1e-7 / magnitude(values, m->system->unknowns[k]);
        }
    }
    return lu_factor(&m->pivoted, a, CAREFUL, &m->failed_column);
}

/* Whether a coefficient has vanished, as that of a closed valve does. */
static bool matrix_has_gap(const Matrix *m) {
    for (int p = 0; p < m->square.starts[m->square.size]; p++) {
        if (m->square.values[p] == 0) return true;
    }
    return false;
}

/* right is by row and solution by column; they are different arrays. Gives what lu_solve does.
 * The integrator's matrix has solve_for_states instead. */
static double matrix_solve(const Matrix *m, const double *right, double *solution) {
    const int n = m->square.size;
    if (m->factors) {
        for (int i = 0; i < n; i++) solution[m->factors->step_of_row[i]] = right[i] * m->row_scales[i];
        return lu_solve(m->factors, solution);
    }
    for (int i = 0; i < n; i++) solution[m->planned.step_of_row[i]] = right[i];
    substitute(m->substitutions[0], &m->elimination, solution);
    for (int k = 0; k < n; k++) solution[k] *= m->elimination.inverse_pivots[k];
    return 0;
}
