/* The linear equations of an implicit step: (w I - J) k = r, where J is the Jacobian of the derivatives by the states.
 *
 * J is dense wherever the states share an algebraic variable, so it is never formed. With the equations
 * F(x', x, z, t) = 0, the same k solves the sparse (w F_x' + F_x) k + F_z dz = F_x' r. */

/* A partial derivative in the right-hand side, and the number of the state or the input that it is by. */
typedef struct {
    int entry, row, by;
} Term;

struct StateSolver {
    /* One for each state in its own row, then the others by derivatives, those by the time, and those by inputs. */
    Term *terms;
    int rates_end, times_end, inputs_end;
    int *places[2]; /* of the rows, in each of the substitutions */
};

static void state_solver_free(StateSolver *solver) {
    if (!solver) return;
    free(solver->terms);
    free(solver->places[0]);
    free(solver);
}

static void list_terms(const Matrix *m, StateSolver *solver) {
    const int first_derivative = SLOT_STATES + model.state_count;
    Term *terms = solver->terms;
    int count = model.state_count;
    for (int k = 0; k < m->system->size; k++) {
        const int state = m->system->unknowns[k] - first_derivative;
        if (is_derivative(m->system->unknowns[k])) terms[state] = (Term){m->entry_count, k, state};
    }
    for (int e = 0; e < m->entry_count; e++) {
        const int row = m->entries[e].row, state = m->entries[e].slot - first_derivative;
        if (!is_derivative(m->entries[e].slot)) continue;
        const bool is_own = terms[state].row == row && terms[state].entry == m->entry_count;
        terms[is_own ? state : count++] = (Term){e, row, state};
    }
    solver->rates_end = count;
    for (int e = 0; e < m->entry_count; e++) {
        if (m->entries[e].slot == SLOT_TIME) terms[count++] = (Term){e, m->entries[e].row, 0};
    }
    solver->times_end = count;
    for (int e = 0; e < m->entry_count; e++) {
        if (input_of(m->entries[e].slot) >= 0) terms[count++] = (Term){e, m->entries[e].row, input_of(m->entries[e].slot)};
    }
    solver->inputs_end = count;
}

static bool plan_substitution_for_states(Matrix *m, bool with_time) {
    const StateSolver *solver = m->state_solver;
    int *places = solver->places[with_time];
    char *roles = allocate((size_t)m->system->size, 1);
    if (!roles) return false;
    for (int k = 0; k < m->system->size; k++) places[k] = -1;
    for (int i = 0; i < (with_time ? solver->inputs_end : solver->rates_end); i++) roles[solver->terms[i].row] = IS_GIVEN;
    for (int i = 0; i < model.state_count; i++) {
        roles[solver->terms[i].row] |= IS_WANTED;
        places[solver->terms[i].row] = i;
    }
    m->substitutions[with_time] = substitution_create(&m->elimination, &m->planned, roles, places, model.state_count);
    free(roles);
    return m->substitutions[with_time];
}

static bool state_solver_create(Matrix *m) {
    StateSolver *solver = m->state_solver = allocate(0, sizeof *solver);
    if (!solver) return false;
    solver->terms = allocate((size_t)m->entry_count + model.state_count, sizeof(Term));
    solver->places[0] = allocate(2 * (size_t)m->system->size, sizeof(int));
    if (!solver->terms || !solver->places[0]) return false;
    solver->places[1] = solver->places[0] + m->system->size;
    list_terms(m, solver);
    if (!m->elimination.cells) return true;
    return plan_substitution_for_states(m, false) && (solver->inputs_end == solver->rates_end || plan_substitution_for_states(m, true));
}

/* The matrix has been factorised with the weight w. `right` and `found` are by state. The derivatives' rate of change
 * with the time, and with inputs that have slopes, is added to r `time_weight` times. Gives what lu_solve does. */
static double solve_for_states(const Instance *m, const Matrix *matrix, const double *right, double time_weight, double *found) {
    const StateSolver *solver = matrix->state_solver;
    const Term *terms = solver->terms;
    const double *partials = matrix->partials;
    const int n = model.state_count, size = matrix->system->size;
    const int end = time_weight == 0 ? solver->rates_end : isnan(m->progress.slope_time) ? solver->times_end : solver->inputs_end;
    Substitution *substitution = matrix->factors ? NULL : matrix->substitutions[end > solver->rates_end];
    const int *places = substitution ? solver->places[end > solver->rates_end] : matrix->factors->step_of_row;
    double *x = matrix->vectors;
    if (substitution) {
        for (int i = 0; i < n; i++) x[i] = partials[terms[i].entry] * right[i];
        if (substitution->length > n) memset(x + n, 0, (size_t)(substitution->length - n) * sizeof(double));
    } else {
        memset(x, 0, (size_t)size * sizeof(double));
    }
    for (int i = substitution ? n : 0; i < end; i++) {
        const int by = terms[i].by;
        const double change = i < solver->rates_end ? right[by] : i < solver->times_end ? -time_weight : -time_weight * m->slopes[by];
        x[places[terms[i].row]] += partials[terms[i].entry] * change * (substitution ? 1 : matrix->row_scales[terms[i].row]);
    }
    if (!substitution) {
        const double ignored = lu_solve(matrix->factors, x);
        for (int i = 0; i < n; i++) found[i] = x[terms[i].row];
        return ignored;
    }
    substitute(substitution, &matrix->elimination, x);
    for (int i = 0; i < n; i++) found[i] = x[i] * matrix->elimination.inverse_pivots[terms[i].row];
    return 0;
}

/* Rough costs from the pattern alone, in arithmetic operations of a kernel. This one is that of solve_for_states. */
static inline double matrix_solve_cost(const Matrix *m) {
    const Substitution *s = m->substitutions[0];
    if (!s) return 6.0 * m->square.size + 3.0 * m->planned.starts[m->square.size];
    return 30 + 3.0 * model.state_count + larger(2.0 * s->count, 10.0 * s->depth);
}

static inline double matrix_factor_cost(const Matrix *m) {
    const Elimination *e = &m->elimination;
    if (!e->cells) return 6.0 * m->entry_count + 4.0 * m->planned.starts[m->square.size] + 2 * lu_update_count(&m->planned);
    return 60 + 2.0 * m->entry_count + 5.0 * m->square.size + 3.0 * (e->update_count + e->rival_count) + 20.0 * e->round_count;
}
