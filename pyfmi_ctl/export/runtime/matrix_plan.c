/* Making a matrix, with all that its pattern alone decides. */

/* Beyond both, the columns are long enough for loops, and the lists of an elimination would be huge. */
static const double MOST_UPDATES = 1e5, MOST_UPDATES_BY_ENTRY = 10;

static bool state_solver_create(Matrix *m);
static void state_solver_free(StateSolver *solver);

static void matrix_forget_plan(Matrix *m) {
    elimination_free(&m->elimination);
    free(m->rates);
    free(m->repeats);
    for (int i = 0; i < 2; i++) substitution_free(m->substitutions[i]);
    state_solver_free(m->state_solver);
    m->elimination = (Elimination){0};
    m->rates = NULL, m->repeats = NULL, m->substitutions[0] = m->substitutions[1] = NULL, m->state_solver = NULL;
    m->rate_count = m->repeat_count = m->sized_count = 0;
    m->weight = NAN;
}

static void matrix_free(Matrix *m) {
    if (!m) return;
    matrix_forget_plan(m);
    free(m->entries);
    free(m->partials);
    free(m->square.starts);
    free(m->sized);
    factors_free(&m->planned);
    factors_free(&m->pivoted);
    free(m);
}

/* The partials are the first cells, so that they only need to be copied. */
static bool number_cells(Matrix *m) {
    const Factors *pattern = &m->planned;
    const Sparse *a = &m->square;
    const int n = a->size, entries = pattern->starts[n];
    Elimination *e = &m->elimination;
    int *cell_in = allocate((size_t)n + a->starts[n], sizeof(int));
    e->cell_of = allocate((size_t)entries + n, sizeof(int));
    m->rates = allocate((size_t)m->entry_count, sizeof(int));
    m->repeats = allocate((size_t)m->entry_count, sizeof(Repeat));
    const bool done = cell_in && e->cell_of && m->rates && m->repeats;
    if (done) {
        int *first = cell_in + n; /* by position */
        memset(cell_in, -1, ((size_t)n + a->starts[n]) * sizeof(int));
        for (int i = 0; i < m->entry_count; i++) {
            const int position = m->entries[i].position;
            if (position < 0) continue;
            if (m->system == model.integration && is_derivative(m->entries[i].slot)) m->rates[m->rate_count++] = i;
            if (first[position] < 0) first[position] = i;
            else m->repeats[m->repeat_count++] = (Repeat){i, first[position]};
        }
        e->cell_count = m->entry_count;
        for (int k = 0; k < n; k++) {
            for (int p = a->starts[k]; p < a->starts[k + 1]; p++) cell_in[pattern->step_of_row[a->rows[p]]] = first[p];
            for (int p = pattern->starts[k]; p <= pattern->starts[k + 1]; p++) {
                const bool is_pivot = p == pattern->starts[k + 1];
                int *cell = &cell_in[is_pivot ? k : pattern->rows[p]];
                e->cell_of[is_pivot ? entries + k : p] = *cell < 0 ? e->cell_count++ : *cell;
                *cell = -1;
            }
        }
    }
    free(cell_in);
    return done;
}

/* By column, whether it is an algebraic variable outside all loops. Only the integrator's matrix needs to tell. */
static bool *find_assigned(const Matrix *m) {
    const int n = m->system->size;
    bool *is_assigned = allocate((size_t)n + (m->system == model.integration ? model.slot_count : 0), sizeof(bool));
    if (!is_assigned || m->system != model.integration) return is_assigned;
    bool *is_in_loop = is_assigned + n;
    for (const Stage *stage = model.dynamics.stages; stage != model.dynamics.stages + model.dynamics.count; stage++) {
        for (int k = 0; stage->loop && k < stage->loop->system->size; k++) is_in_loop[stage->loop->system->unknowns[k]] = true;
    }
    for (int k = 0; k < n; k++) is_assigned[k] = !is_in_loop[m->system->unknowns[k]] && !is_derivative(m->system->unknowns[k]);
    return is_assigned;
}

static void list_sized(Matrix *m) {
    const Elimination *e = &m->elimination;
    memset(m->sizes, 0, (size_t)m->system->size * sizeof(double));
    for (int i = 0; i < e->rival_count; i++) m->sizes[e->rivals[i].pivot] = m->sizes[e->rivals[i].column] = 1;
    for (int k = 0, last = m->system->size; k < m->system->size; k++)
        m->sized[m->sizes[k] != 0 ? m->sized_count++ : --last] = (Unknown){k, slot_of_column(m, k)};
}

static bool plan_whole_substitution(Matrix *m) {
    const int n = m->system->size;
    char *roles = allocate((size_t)n, 1);
    int *places = allocate((size_t)n, sizeof(int));
    for (int k = 0; roles && places && k < n; k++) roles[k] = IS_GIVEN | IS_WANTED, places[k] = k;
    if (roles && places) m->substitutions[0] = substitution_create(&m->elimination, &m->planned, roles, places, n);
    free(roles);
    free(places);
    return m->substitutions[0];
}

/* `pivot_rows` has one for each column. */
static bool matrix_plan(Matrix *m, const int *pivot_rows) {
    matrix_forget_plan(m);
    if (lu_factor(&m->planned, &m->square, (Pivoting){pivot_rows, 0, DBL_MAX}, &m->failed_column) != LU_DONE) return false;
    if (lu_update_count(&m->planned) <= larger(MOST_UPDATES, MOST_UPDATES_BY_ENTRY * m->planned.starts[m->square.size])) {
        bool *is_assigned = find_assigned(m);
        const bool done = is_assigned && number_cells(m) && elimination_plan(&m->elimination, &m->planned, is_assigned);
        free(is_assigned);
        if (!done || (m->system != model.integration && !plan_whole_substitution(m))) return false;
    }
    list_sized(m);
    return m->system != model.integration || state_solver_create(m);
}

static Matrix *matrix_create(const System *system) {
    const size_t n = (size_t)system->size;
    Matrix *m = allocate(0, sizeof *m);
    if (!m) return NULL;
    m->system = system;
    for (int b = 0; b < system->partials.count; b++)
        m->entry_count += system->partials.items[b].count * system->partials.items[b].kernel->selected_count;
    const size_t count = (size_t)m->entry_count;
    m->entries = allocate(count, sizeof(Entry));
    m->partials = allocate(3 * count + 1 + (3 + MATRIX_VECTORS) * n, sizeof(double));
    m->square.starts = allocate(2 * n + 1 + count, sizeof(int));
    m->sized = allocate(n, sizeof(Unknown));
    if (m->entries && m->sized && m->partials && m->square.starts && factors_create(&m->planned, system->size)) {
        m->square.size = system->size;
        m->square.rows = m->square.starts + n + 1;
        m->square.values = m->partials + count + 1;
        m->row_scales = m->square.values + count;
        m->factored = m->row_scales + n;
        m->sizes = m->factored + count;
        m->planned_order = m->sizes + n;
        m->vectors = m->planned_order + n;
        int *diagonal = m->square.rows + count;
        for (int k = 0; k < system->size; k++) diagonal[k] = k;
        matrix_list_entries(m);
        if (matrix_find_pattern(m) && matrix_plan(m, diagonal)) return m;
    }
    matrix_free(m);
    return NULL;
}
