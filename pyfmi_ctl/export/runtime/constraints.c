/* Watching the constraints that index reduction solves for a fixed choice of states. Where their determinant comes to
 * 0, the states no longer tell where the model is, and it would go on along the wrong branch. */

/* Constraints count as singular if an error of this many tolerances in what they are given can make them so. */
static const double SINGULAR_TOLERANCES = 30, LEAST_SINGULAR_ERROR = 1e-6;
/* That is tried once the determinant is down to a share of its largest, and again each time that it has fallen more. */
static const double SUSPECT_SHARE = 0.3, FURTHER_FALL = 0.8;

/* A matrix's determinant, with a sign of 0 where it has none. */
typedef struct {
    double sign, logarithm;
} Determinant;

static Determinant determinant_at(Matrix *matrix, double *values) {
    Determinant found = {1, 0};
    matrix_differentiate(matrix, values);
    for (int e = 0; e < matrix->entry_count; e++) {
        if (matrix->entries[e].position >= 0 && !isfinite(matrix->partials[e])) return (Determinant){0, 0};
    }
    if (matrix_factor(matrix, values, 1) != LU_DONE) return (Determinant){0, 0};
    const Factors *f = matrix->factors;
    const int n = matrix->system->size;
    double *seen = matrix->vectors;
    memset(seen, 0, (size_t)n * sizeof(double));
    for (int k = 0; k < n; k++) {
        const double inverse_pivot = f ? f->inverse_pivots[k] * matrix->row_scales[k] : matrix->elimination.inverse_pivots[k];
        found.sign *= copysign(1, inverse_pivot);
        found.logarithm -= log(fabs(inverse_pivot));
        for (int row = k; f && seen[row] == 0; row = f->step_of_row[row]) { /* a cycle of n rows is n - 1 exchanges */
            seen[row] = 1;
            found.sign *= row == k ? 1 : -1;
        }
    }
    return found;
}

/* The determinant of a constraint like x^2 + y^2 = 1 keeps its sign in a run, as y bounces off 0. So look whether it
 * has the other sign nearby. The matrix has just been factorised. */
static bool is_nearly_singular(Instance *m, const Constraints *constraints, Matrix *matrix, double sign) {
    const System *system = constraints->system;
    const size_t n = (size_t)system->size;
    double *errors = matrix->vectors + n, *move = errors + n, *solution = move + n;
    const double share = fmax(SINGULAR_TOLERANCES * m->progress.tolerance, LEAST_SINGULAR_ERROR);
    bool changes = false;
    memset(errors, 0, n * sizeof(double));
    for (int e = 0; e < matrix->entry_count; e++) {
        const Entry *entry = &matrix->entries[e];
        if (entry->position >= 0 || entry->slot == SLOT_TIME || !isfinite(matrix->partials[e])) continue;
        const double error = share * magnitude(m->values, entry->slot);
        errors[entry->row] += fabs(matrix->partials[e]) * error * (1 + entry->row % 7 / 10.0); /* so that none cancel */
    }
    matrix_solve(matrix, errors, move);
    for (size_t k = 0; k < n; k++) solution[k] = m->values[system->unknowns[k]];
    for (int side = -1; side <= 1 && !changes; side += 2) {
        for (size_t k = 0; k < n; k++) { /* short of the limits, where a mass or a pressure comes to 0 */
            const double room = fabs((side * move[k] > 0 ? constraints->upper[k] : constraints->lower[k]) - solution[k]);
            m->values[system->unknowns[k]] = solution[k] + copysign(fmin(fabs(move[k]), room / 2), side * move[k]);
        }
        changes = determinant_at(matrix, m->values).sign == -sign;
    }
    place_guess(m, system, solution);
    if (m->host) m->host->failure[0] = 0;
    return changes;
}

static bool fail_singular(Instance *m, const System *system) {
    fail(m, "At t = %.9g the constraints turn singular for the chosen states, and no longer give", m->values[SLOT_TIME]);
    for (int k = 0; k < system->size && k < 4; k++) append(m, "%s %s", k ? "," : "", model.names[system->unknowns[k]]);
    if (system->size > 4) append(m, " and %d more", system->size - 4);
    append_call_in(m, &system->partials, 0);
    append(m, ". Use stateSelect to choose other states");
    return false;
}

/* At a point of the solution, with all values valid. `longest` is shortened to a step that cannot leap past a
 * singular point. An event may change the constraints, so across one nothing is compared. */
static bool watch_constraints(Instance *m, double *longest) {
    const double now = m->values[SLOT_TIME];
    for (int i = 0; i < model.constraint_count; i++) {
        const Constraints *constraints = &model.constraints[i];
        Watch *watch = &m->watches[i];
        const bool continues = m->progress.phase == PHASE_HELD && watch->sign != 0;
        if (continues && now <= watch->time) continue;
        Matrix *matrix = matrix_of(m, constraints->system);
        if (!matrix) return false;
        const Determinant found = determinant_at(matrix, m->values);
        const double size = found.logarithm;
        if (continues && found.sign == -watch->sign) return fail_singular(m, constraints->system);
        if (found.sign == 0 && m->progress.phase != PHASE_HELD) watch->sign = 0;
        if (found.sign == 0) continue;
        watch->largest = watch->sign == 0 ? size : fmax(watch->largest, size);
        watch->tried = watch->sign == 0 ? size : fmax(watch->tried, size);
        const bool has_fallen = size < watch->largest + log(SUSPECT_SHARE) && size < watch->tried + log(FURTHER_FALL);
        if (constraints->nonlinear && has_fallen) {
            if (is_nearly_singular(m, constraints, matrix, found.sign)) return fail_singular(m, constraints->system);
            watch->tried = size;
        }
        /* Half of the time to 0 at this pace. One that touches 0 and keeps its sign must be let through in the end. */
        if (constraints->nonlinear && continues && size < watch->size && size > watch->largest + log(m->progress.tolerance) / 2)
            *longest = fmin(*longest, (now - watch->time) / expm1(watch->size - size) / 2);
        watch->sign = found.sign, watch->size = size, watch->time = now;
    }
    return true;
}
