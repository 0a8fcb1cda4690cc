/* One error-controlled step of RODAS, the L-stable Rosenbrock method of order 4 in Hairer and Wanner,
 * Solving Ordinary Differential Equations II (1996). As a one-step method it loses nothing when an input jumps.
 *
 * Each stage solves (I/(gamma h) - J) k = r. The Jacobian J of the derivatives is dense wherever the states share an
 * algebraic variable, so it is never formed. With the equations F(x', x, z, t) = 0, the same k solves the sparse
 *     (F_x'/(gamma h) + F_x) k + F_z dz = F_x' r. */

enum { STAGES = 6 };
static const double GAMMA = 0.25;
static const double STAGE_TIMES[STAGES] = {0, 0.386, 0.21, 0.63, 1, 1};
static const double TIME_WEIGHTS[STAGES] = {0.25, -0.1043, 0.1035, -0.0362, 0, 0};
/* The last row gives the solution; the last stage is the error estimate. */
static const double POINT_WEIGHTS[STAGES + 1][STAGES] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1, 1},
};
static const double STAGE_WEIGHTS[STAGES][STAGES] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};
static const double INTERPOLATION_WEIGHTS[2][STAGES - 1] = {
    {10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662},
    {-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872},
};

typedef struct {
    Instance *instance;
    Matrix *matrix;
    double start, end;
    double *origin, *slope, *solution, *right, *stages; /* by state */
    int worst_state;
} Step;

static double *stage_of(const Step *s, int stage) {
    return s->stages + (size_t)stage * model.state_count;
}

/* Evaluate at the states that are in place. */
static bool evaluate_trial(Instance *m, double time, Validity wanted) {
    m->values[SLOT_TIME] = time;
    invalidate(m);
    return evaluate(m, wanted);
}

static void place_states(const Step *s, int stage) {
    double *x = s->instance->values + SLOT_STATES;
    for (int i = 0; i < model.state_count; i++) {
        double change = 0;
        for (int j = 0; j < stage; j++) change += POINT_WEIGHTS[stage][j] * stage_of(s, j)[i];
        x[i] = s->origin[i] + change;
    }
}

static void solve_stage(const Step *s, int stage, double h) {
    const Matrix *matrix = s->matrix;
    const int size = matrix->system->size, first_derivative = SLOT_STATES + model.state_count;
    double *right = matrix->vectors, *solution = right + size;
    memset(right, 0, (size_t)size * sizeof(double));
    for (int e = 0; e < matrix->entry_count; e++) {
        const Entry *entry = &matrix->entries[e];
        if (is_derivative(entry->slot))
            right[entry->row] += matrix->partials[e] * s->right[entry->slot - first_derivative];
        else if (entry->slot == SLOT_TIME)
            right[entry->row] -= matrix->partials[e] * h * TIME_WEIGHTS[stage];
    }
    matrix_solve(matrix, right, solution);
    for (int k = 0; k < size; k++) {
        const int slot = matrix->system->unknowns[k];
        if (is_derivative(slot)) stage_of(s, stage)[slot - first_derivative] = solution[k];
    }
}

/* The error of a step as a multiple of the tolerance; infinite if the model cannot be evaluated on the way. */
static double attempt_step(Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    const double h = s->end - s->start;
    /* Where the algebraic equations have no slope, as x*abs(x) = p at 0, the step goes without a Jacobian. */
    const bool implicit = matrix_factor(s->matrix, m->values, 1 / (GAMMA * h)) == LU_DONE;
    for (int stage = 0; stage < STAGES; stage++) {
        const double *slope = s->slope;
        if (stage > 0) {
            place_states(s, stage);
            if (!evaluate_trial(m, s->start + STAGE_TIMES[stage] * h, VALID_DERIVATIVES)) return INFINITY;
            slope = m->values + SLOT_STATES + n;
        }
        for (int i = 0; i < n; i++) {
            double sum = 0;
            for (int j = 0; j < stage; j++) sum += STAGE_WEIGHTS[stage][j] * stage_of(s, j)[i];
            s->right[i] = slope[i] + sum / h;
        }
        if (implicit) solve_stage(s, stage, h);
        for (int i = 0; i < n && !implicit; i++) stage_of(s, stage)[i] = GAMMA * h * s->right[i];
    }
    place_states(s, STAGES);
    double worst = 0;
    for (int i = 0; i < n; i++) {
        s->solution[i] = m->values[SLOT_STATES + i];
        const double size = larger(fabs(s->origin[i]), magnitude(m->values, SLOT_STATES + i));
        const double error = fabs(stage_of(s, STAGES - 1)[i]) / (m->progress.tolerance * size);
        if (error <= worst) continue;
        worst = isnan(error) ? INFINITY : error;
        s->worst_state = i;
    }
    m->message[0] = 0;
    return worst > 1 || evaluate_trial(m, s->end, VALID_ALL) ? worst : INFINITY;
}

/* Two times this close are one. */
static double time_resolution(double time) {
    return larger(8 * DBL_EPSILON * fabs(time), 1e-30);
}

static bool fail_step(Step *s) {
    Instance *m = s->instance;
    char cause[MESSAGE_SIZE];
    strcpy(cause, m->message);
    fail(m, "The solver cannot go on from t = %.9g: ", s->start);
    if (cause[0]) append(m, "%s", cause);
    else append(m, "%s = %.6g changes too fast", model.names[SLOT_STATES + s->worst_state], s->origin[s->worst_state]);
    return false;
}

/* Take one step towards the limit from a point whose derivatives are valid. It ends with all values valid. */
static bool take_step(Instance *m, double limit, Step *s) {
    const size_t n = (size_t)model.state_count;
    double *vectors = m->integration;
    *s = (Step){m, matrix_of(m, model.integration), m->values[SLOT_TIME], limit,
                vectors, vectors + n, vectors + 2 * n, vectors + 3 * n, vectors + 4 * n, 0};
    if (!s->matrix) return false;
    if (n == 0) return evaluate_trial(m, limit, VALID_ALL);
    memcpy(s->origin, m->values + SLOT_STATES, 2 * n * sizeof(double)); /* and the slope */
    matrix_differentiate(s->matrix, m->values);
    matrix_drop_non_finite(s->matrix);

    const double room = limit - s->start;
    double wanted = m->progress.step_size > 0 ? m->progress.step_size : 1e-3 * room, most_growth = 6;
    wanted = larger(wanted, 2 * time_resolution(s->start));
    for (;;) {
        s->end = 1.05 * wanted >= room ? limit : s->start + (2 * wanted > room ? room / 2 : wanted);
        const double h = s->end - s->start, error = attempt_step(s);
        const double growth = error > 0 ? 0.9 / sqrt(sqrt(error)) : INFINITY;
        if (error <= 1) {
            /* A step that the limit cut short is no reason to forget the longer one. */
            const double longest = larger(most_growth * h, wanted);
            m->progress.step_size = growth * h < longest ? growth * h : longest;
            return true;
        }
        wanted = h * larger(growth, 0.2);
        most_growth = 1;
        if (wanted < time_resolution(s->start)) return fail_step(s);
    }
}

/* Evaluate at a time within the step just taken, by its interpolant of order 3. */
static bool evaluate_within(const Step *s, double time) {
    const double share = (time - s->start) / (s->end - s->start);
    for (int i = 0; i < model.state_count; i++) {
        double bend = 0;
        for (int j = 0; j < STAGES - 1; j++)
            bend += (INTERPOLATION_WEIGHTS[0][j] + share * INTERPOLATION_WEIGHTS[1][j]) * stage_of(s, j)[i];
        s->instance->values[SLOT_STATES + i] =
            (1 - share) * s->origin[i] + share * (s->solution[i] + (1 - share) * bend);
    }
    return evaluate_trial(s->instance, time, VALID_ALL);
}
