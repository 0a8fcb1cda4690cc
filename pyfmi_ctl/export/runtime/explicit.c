/* Explicit Runge-Kutta methods, which need no matrix. */

/* The last stage is at the solution. */
typedef struct {
    int stages;
    double times[MOST_STAGES], weights[MOST_STAGES][MOST_STAGES - 1], error_weights[MOST_STAGES];
    Interpolant interpolant;
} Tableau;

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
/* Order 5, by Dormand and Prince (1980). The interpolant is that of Hairer, Norsett and Wanner, Solving Ordinary
 * Differential Equations I (1993). */
static const Tableau DORMAND_PRINCE = {
    7,
    {0, 1.0 / 5, 3.0 / 10, 4.0 / 5, 8.0 / 9, 1, 1},
    {{0},
     {1.0 / 5},
     {3.0 / 40, 9.0 / 40},
     {44.0 / 45, -56.0 / 15, 32.0 / 9},
     {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
     {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
     {B1, 0, B3, B4, B5, B6}},
    {71.0 / 57600, 0, -71.0 / 16695, 71.0 / 1920, -17253.0 / 339200, 22.0 / 525, -1.0 / 40},
    {4, 7,
     {{1 - B1, 0, -B3, -B4, -B5, -B6, 0},
      {2 * B1 - 1 + D1, 0, 2 * B3 + D3, 2 * B4 + D4, 2 * B5 + D5, 2 * B6 + D6, D7 - 1},
      {-D1, 0, -D3, -D4, -D5, -D6, -D7}}},
};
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

/* Order 3, by Bogacki and Shampine (1989), with Hermite's interpolant. It takes half as many evaluations. */
static const Tableau BOGACKI_SHAMPINE = {
    4,
    {0, 1.0 / 2, 3.0 / 4, 1},
    {{0}, {1.0 / 2}, {0, 3.0 / 4}, {2.0 / 9, 1.0 / 3, 4.0 / 9}},
    {-5.0 / 72, 1.0 / 12, 1.0 / 9, -1.0 / 8},
    {3, 4, {{7.0 / 9, -1.0 / 3, -4.0 / 9, 0}, {-5.0 / 9, 2.0 / 3, 8.0 / 9, -1}}},
};

enum { MOST_EXPLICIT_ATTEMPTS = 4, LOW_ORDER_WAIT = 20 };
/* The share of the tolerance with which the results are about as accurate as those of RODAS. */
static const double EXPLICIT_SHARE = 0.1;
/* Where samples keep the steps far shorter than they could be, the low order serves. There are then so many steps that
 * each must stay far within the tolerance. These are the errors at which it is tried, and with which it is accepted. */
static const double SLIGHT_ERROR = 1e-5, LOW_ORDER_ERROR = 1e-2;

/* The error as a multiple of what is allowed; infinite if the model cannot be evaluated on the way. */
static double attempt_explicit_step(Step *s, const Tableau *method, const double *error_weights) {
    Instance *m = s->instance;
    const double h = s->end - s->start;
    s->interpolant = &method->interpolant;
    m->progress.solver.work += m->costs[METHOD_EXPLICIT] * (method->stages - 1) / (MOST_STAGES - 1);
    scale_vector(s->stages, h, s->slope);
    for (int stage = 1; stage < method->stages; stage++) {
        combine(states_of(m), 1, s->origin, s->stages, method->weights[stage], stage);
        const double time = method->times[stage] == 1 ? s->end : s->start + method->times[stage] * h;
        if (!evaluate_trial(m, time, stage == method->stages - 1 ? needed_at_end(s) : VALID_DERIVATIVES)) return INFINITY;
        scale_vector(stage_of(s, stage), h, derivatives_of(m));
        if (stage > 1) continue;
        /* If the model has turned stiff, the next stages would take it to absurd values. */
        blend(s->right, 1, stage_of(s, 1), -1, s->stages);
        if (weighted_norm(s->right, error_weights) * m->progress.tolerance > 1) return INFINITY;
    }
    copy_vector(s->solution, states_of(m));
    combine(s->right, 0, s->origin, s->stages, method->error_weights, method->stages);
    return weighted_norm(s->right, error_weights);
}

static bool take_low_order_step(Step *s, double wanted, const double *error_weights) {
    Solver *solver = &s->instance->progress.solver;
    if (solver->low_order_wait > 0 || wanted < 4 * (s->limit - s->start)) return false;
    s->end = s->limit;
    if (attempt_explicit_step(s, &BOGACKI_SHAMPINE, error_weights) <= LOW_ORDER_ERROR) return true;
    solver->low_order_wait = LOW_ORDER_WAIT;
    restore_guesses(s);
    return false;
}

/* False if the step is better left to RODAS. */
static bool take_explicit_step(Step *s) {
    Instance *m = s->instance;
    Solver *solver = &m->progress.solver;
    double wanted = smaller(m->progress.step_size, solver->stable_step), most_growth = 5, *error_weights = s->end_slope;
    weigh_errors(s, EXPLICIT_SHARE, error_weights);
    if (take_low_order_step(s, wanted, error_weights)) return true;
    for (int attempt = 0; attempt < MOST_EXPLICIT_ATTEMPTS && wanted > 100 * time_resolution(s->start); attempt++) {
        s->end = end_of_step(s->start, wanted, s->limit);
        const double h = s->end - s->start, error = attempt_explicit_step(s, &DORMAND_PRINCE, error_weights);
        if (isinf(error)) break;
        const double growth = error < SLIGHT_ERROR ? INFINITY : 0.85 * pow(error, -0.2);
        if (error <= 1) {
            /* A step that the limit cut short is no reason to forget the longer one. */
            m->progress.step_size = smaller(growth * h, larger(most_growth * h, wanted));
            solver->low_order_wait = error < SLIGHT_ERROR ? solver->low_order_wait - (solver->low_order_wait > 0) : LOW_ORDER_WAIT;
            return true;
        }
        wanted = h * larger(growth, 0.1);
        most_growth = 1;
        restore_guesses(s);
    }
    return false;
}
