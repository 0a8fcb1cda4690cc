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
    double *factored, weight, *sizes; /* what the factors were made from; the weight is NaN if there are none */
    LuStatus status;
    int swamping; /* what matrix_needs_refinement has found, or -1 */
    double *vectors; /* MATRIX_VECTORS times the size, for whoever solves the system */
    Factors planned, pivoted;
    const Factors *factors; /* one of those, or NULL if the elimination has them */
    Elimination elimination; /* without cells if the factors are too dense for it */
    int rate_count, repeat_count, sized_count;
    int *rates;      /* the entries that are weighted */
    Repeat *repeats;
    Unknown *sized;  /* all columns, of which the elimination needs the sizes of the first sized_count */
    Substitution *substitutions[2]; /* the integrator's are for the states, without and with the time */
    StateSolver *state_solver;
    double *planned_order; /* see pivot_orders.c */
    bool must_pivot, was_made_to_pivot; /* whether the next and the last factorisation pass the plan over */
    int failed_column;
    int free_slot; /* an unknown that the loop's last solution has left open, or 0 */
} Matrix;

enum { MATRIX_VECTORS = 6 };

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

/* The variable whose change a column stands for. In the integrator's matrix, a state shares the column of its derivative. */
static int slot_of_column(const Matrix *m, int column) {
    const int slot = m->system->unknowns[column];
    return m->system == model.integration && is_derivative(slot) ? slot - model.state_count : slot;
}

/* The place of a slot in a hash table of the unknowns. A table of all slots for each loop would take quadratic time. */
static Unknown *look_up(Unknown *table, int bits, int slot) {
    uint32_t at = (uint32_t)((uint32_t)slot * 2654435769u) >> (32 - bits);
    while (table[at].slot != 0 && table[at].slot != slot) at = (at + 1) & ((1u << bits) - 1);
    return &table[at];
}

/* Lay out the square part. */
static bool matrix_find_pattern(Matrix *m) {
    const int n = m->system->size;
    int bits = 2;
    while (1 << bits < 4 * n) bits++;
    Unknown *table = allocate((size_t)1 << bits, sizeof(Unknown));
    int *first = table ? allocate(2 * (size_t)n + m->entry_count, sizeof(int)) : NULL;
    if (!first) return free(table), false;
    int *latest = first + n, *next = latest + n;
    for (int k = 0; k < n; k++) {
        *look_up(table, bits, m->system->unknowns[k]) = (Unknown){k, m->system->unknowns[k]};
        *look_up(table, bits, slot_of_column(m, k)) = (Unknown){k, slot_of_column(m, k)};
        first[k] = latest[k] = -1;
    }
    for (int e = 0; e < m->entry_count; e++) {
        const Unknown *unknown = look_up(table, bits, m->entries[e].slot);
        if (unknown->slot == 0) continue;
        next[e] = first[unknown->column];
        first[unknown->column] = e;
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
    free(table);
    free(first);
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

static bool are_finite(const double *numbers, int count) {
    double zeros[8] = {0};
    int i = 0;
    for (; i + 8 <= count; i += 8) {
        const double *x = numbers + i;
        zeros[0] += 0 * x[0], zeros[1] += 0 * x[1], zeros[2] += 0 * x[2], zeros[3] += 0 * x[3];
        zeros[4] += 0 * x[4], zeros[5] += 0 * x[5], zeros[6] += 0 * x[6], zeros[7] += 0 * x[7];
    }
    for (; i < count; i++) {
        if (!isfinite(numbers[i])) return false;
    }
    return (zeros[0] + zeros[2]) + (zeros[4] + zeros[6]) + ((zeros[1] + zeros[3]) + (zeros[5] + zeros[7])) == 0;
}

static void drop_non_finite(double *numbers, int count) {
    if (are_finite(numbers, count)) return;
    for (int i = 0; i < count; i++) numbers[i] = isfinite(numbers[i]) ? numbers[i] : 0;
}

/* An infinite slope, as of sqrt(x) at 0, counts as none; the error control makes up for it. */
static void matrix_drop_non_finite(Matrix *m) {
    drop_non_finite(m->partials, m->entry_count);
}

static double nominal_of(const double *values, int slot) {
    return values[model.slot_count + slot];
}

static double magnitude(const double *values, int slot) {
    return larger(fabs(values[slot]), nominal_of(values, slot));
}
