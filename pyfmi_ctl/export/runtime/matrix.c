/* The Jacobian of a system of equations: its partial derivatives, and the pattern of its square part. */

/* One partial derivative. */
typedef struct {
    int row;
    int slot;
    int position; /* in the square part, or -1 if the slot is known */
} Entry;

/* A partial derivative that is added to the cell of another. */
typedef struct {
    int entry, cell;
} Repeat;

typedef struct {
    int column, slot;
} Unknown;

typedef struct StateSolver StateSolver;

typedef struct {
    const System *system;
    int entry_count;
    Entry *entries;
    double *partials; /* and then a 0 */
    Sparse square;
    double *row_scales;
    double *vectors; /* MATRIX_VECTORS times the size, for whoever solves the system */
    Factors diagonal, pivoted;
    const Factors *factors; /* one of those, or NULL if the elimination has them */
    Elimination elimination; /* without cells if the factors are too dense for it */
    int rate_count, repeat_count, sized_count;
    int *rates;      /* the entries that are weighted */
    Repeat *repeats;
    Unknown *sized;  /* those whose sizes the elimination needs */
    Substitution *substitutions[2]; /* the integrator's are for the states, without and with the time */
    StateSolver *state_solver;
    int failed_column;
    int free_slot; /* an unknown that the loop's last solution has left open, or 0 */
} Matrix;

enum { MATRIX_VECTORS = 5 };

static bool is_derivative(int slot) {
    return slot >= SLOT_STATES + model.state_count && slot < SLOT_STATES + 2 * model.state_count;
}

/* Its number among the continuous inputs, or -1. */
static int input_of(int slot) {
    const int input = slot - SLOT_STATES - 2 * model.state_count;
    return input >= 0 && input < model.input_count ? input : -1;
}

static const int *call_of(const Batch *batch, int index) {
    return batch->calls + (size_t)index * (batch->kernel->arity + 1);
}

static void matrix_list_entries(Matrix *m) {
    const Batches *batches = &m->system->partials;
    const int *row = m->system->rows;
    Entry *entry = m->entries;
    for (const Batch *batch = batches->items; batch != batches->items + batches->count; batch++) {
        for (int i = 0; i < batch->count; i++, row++) {
            for (int j = 0; j < batch->kernel->selected_count; j++)
                *entry++ = (Entry){*row, call_of(batch, i)[batch->kernel->selected[j]], -1};
        }
    }
}

/* Lay out the square part. In the integrator's, a state shares the column of its derivative. */
static bool matrix_find_pattern(Matrix *m) {
    const int n = m->system->size;
    int *column_of = allocate((size_t)model.slot_count + 2 * (size_t)n + m->entry_count, sizeof(int));
    if (!column_of) return false;
    int *first = column_of + model.slot_count, *latest = first + n, *next = latest + n;
    for (int slot = 0; slot < model.slot_count; slot++) column_of[slot] = -1;
    for (int k = 0; k < n; k++) {
        const int slot = m->system->unknowns[k];
        column_of[slot] = k;
        if (m->system == model.integration && is_derivative(slot)) column_of[slot - model.state_count] = k;
        first[k] = latest[k] = -1;
    }
    for (int e = 0; e < m->entry_count; e++) {
        const int column = column_of[m->entries[e].slot];
        if (column < 0) continue;
        next[e] = first[column];
        first[column] = e;
    }
    int used = 0;
    for (int k = 0; k < n; k++) {
        m->square.starts[k] = used;
        for (int e = first[k]; e >= 0; e = next[e]) {
            const int row = m->entries[e].row;
            if (latest[row] < m->square.starts[k]) m->square.rows[latest[row] = used++] = row;
            m->entries[e].position = latest[row];
        }
    }
    m->square.starts[n] = used;
    free(column_of);
    return true;
}

static void matrix_differentiate(Matrix *m, double *values) {
    double *out = m->partials;
    for (int b = 0; b < m->system->partials.count; b++) {
        const Batch *batch = &m->system->partials.items[b];
        run_batch(batch, values, out);
        out += (size_t)batch->count * batch->kernel->selected_count;
    }
}

/* An infinite slope, as of sqrt(x) at 0, counts as none; the error control makes up for it. */
static void matrix_drop_non_finite(Matrix *m) {
    for (int e = 0; e < m->entry_count; e++) {
        if (!isfinite(m->partials[e])) m->partials[e] = 0;
    }
}

static double nominal_of(const double *values, int slot) {
    return values[model.slot_count + slot];
}

static double magnitude(const double *values, int slot) {
    return larger(fabs(values[slot]), nominal_of(values, slot));
}
