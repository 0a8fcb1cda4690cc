/* The explicit Runge-Kutta method of order 5 by Dormand and Prince (1980), with the interpolant of order 4 in Hairer,
 * Norsett and Wanner, Solving Ordinary Differential Equations I (1993). It needs no matrix. */

enum { DOPRI_STAGES = 7, MOST_DOPRI_ATTEMPTS = 4 };
static const double DOPRI_TIMES[DOPRI_STAGES] = {0, 1.0 / 5, 3.0 / 10, 4.0 / 5, 8.0 / 9, 1, 1};
#define B1 (35.0 / 384)
#define B3 (500.0 / 1113)
#define B4 (125.0 / 192)
#define B5 (-2187.0 / 6784)
#define B6 (11.0 / 84)
#define D1 (-12715105075.0 / 11282082432)
#define D3 (87487479700.0 / 32700410799)
#define D4 (-10690763975.0 / 1880347072)
#define D5 (701980252875.0 / 199316789632)
#define D6 (-1453857185.0 / 822651844)
#define D7 (69997945.0 / 29380423)
/* The last row gives the solution. */
static const double DOPRI_WEIGHTS[DOPRI_STAGES][DOPRI_STAGES - 1] = {
    {0},
    {1.0 / 5},
    {3.0 / 40, 9.0 / 40},
    {44.0 / 45, -56.0 / 15, 32.0 / 9},
    {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
    {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
    {B1, 0, B3, B4, B5, B6},
};
static const double DOPRI_ERROR_WEIGHTS[DOPRI_STAGES] = {71.0 / 57600,      0,          -71.0 / 16695, 71.0 / 1920,
                                                         -17253.0 / 339200, 22.0 / 525, -1.0 / 40};
static const Interpolant DOPRI_INTERPOLANT = {4, DOPRI_STAGES, true, {
    {1 - B1, 0, -B3, -B4, -B5, -B6, 0},
    {2 * B1 - 1 + D1, 0, 2 * B3 + D3, 2 * B4 + D4, 2 * B5 + D5, 2 * B6 + D6, D7 - 1},
    {-D1, 0, -D3, -D4, -D5, -D6, -D7},
}};
#undef B1
#undef B3
#undef B4
#undef B5
#undef B6
#undef D1
#undef D3
#undef D4
#undef D5
#undef D6
#undef D7

/* The share of the tolerance with which its results are about as accurate as those of RODAS. */
static const double DOPRI_SHARE = TUNE(DS, 0.5);

/* The error as a multiple of what is allowed; infinite if the model cannot be evaluated on the way. */
static double attempt_dopri_step(Step *s, const double *error_weights) {
    Instance *m = s->instance;
    const double h = s->end - s->start;
    for (int stage = 1; stage < DOPRI_STAGES; stage++) {
        const bool is_last = stage == DOPRI_STAGES - 1;
        double weights[DOPRI_STAGES];
        for (int j = 0; j < stage; j++) weights[j] = h * DOPRI_WEIGHTS[stage][j];
        combine(states_of(m), 1, s->origin, s->stages, weights, stage);
        if (!evaluate_trial(m, DOPRI_TIMES[stage] == 1 ? s->end : s->start + DOPRI_TIMES[stage] * h,
                            is_last ? needed_at_end(s) : VALID_DERIVATIVES))
            return INFINITY;
        copy_vector(stage_of(s, stage), derivatives_of(m));
        if (stage > 1) continue;
        /* If the model has turned stiff, the next stages would take it to absurd values. */
        blend(s->right, h, stage_of(s, 1), -h, s->slope);
        if (weighted_norm(s->right, error_weights) * m->progress.tolerance > 1) return INFINITY;
    }
    combine(s->right, 0, s->origin, s->stages, DOPRI_ERROR_WEIGHTS, DOPRI_STAGES);
    return h * weighted_norm(s->right, error_weights);
}

/* False if the step is better left to RODAS. */
static bool take_dopri_step(Step *s) {
    Instance *m = s->instance;
    const double stable = m->progress.solver.stable_step;
    double wanted = smaller(m->progress.step_size, stable), most_growth = 5, *error_weights = s->end_slope;
    weigh_errors(s, DOPRI_SHARE, error_weights);
    copy_vector(s->stages, s->slope);
    for (int attempt = 0; attempt < MOST_DOPRI_ATTEMPTS && wanted > 100 * time_resolution(s->start); attempt++) {
        s->end = end_of_step(s->start, wanted, s->limit);
        const double h = s->end - s->start, error = attempt_dopri_step(s, error_weights);
        m->progress.solver.work += m->costs[METHOD_DOPRI];
        COUNT(dopri);
        if (isinf(error)) break;
        const double growth = error < 1e-6 ? INFINITY : 0.85 * pow(error, -0.2);
        if (error <= 1) {
            /* A step that the limit cut short is no reason to forget the longer one. */
            m->progress.step_size = smaller(growth * h, larger(most_growth * h, wanted));
            copy_vector(s->solution, states_of(m));
            s->interpolant = &DOPRI_INTERPOLANT;
            return true;
        }
        COUNT(dopri_rejected);
        wanted = h * larger(growth, 0.1);
        most_growth = 1;
        restore_guesses(s);
    }
    return false;
}
