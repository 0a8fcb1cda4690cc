/* One step of RODAS, the L-stable Rosenbrock method of order 4 in Hairer and Wanner,
 * Solving Ordinary Differential Equations II (1996). As a one-step method it loses nothing when an input jumps.
 * Each stage solves (I/(gamma h) - J) k = r. */

enum { STAGES = 6 };
static const double GAMMA = 0.25;
static const double CONTRADICTION = 1e-13; /* of an equation's largest term */
/* A stage that moves a state this many times further than any of its rates would is noise. */
static const double UNEXPLAINED_MOVE = 1e3;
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
    double *origin, *slope, *solution, *end_slope, *right, *stages; /* by state */
    int worst_state;
    bool is_contradictory; /* whether a singular matrix has ignored an equation that did not hold */
} Step;

static double *stage_of(const Step *s, int stage) {
    return s->stages + (size_t)stage * model.state_count;
}

/* Evaluate at the states that are in place. */
static bool evaluate_trial(Instance *m, double time, Validity wanted) {
    double *inputs = m->values + SLOT_STATES + 2 * model.state_count;
    for (int i = 0; !isnan(m->progress.slope_time) && i < model.input_count; i++)
        inputs[i] = m->slope_origins[i] + m->slopes[i] * (time - m->progress.slope_time);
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

static double earlier_stages(const Step *s, int stage, int state) {
    double sum = 0;
    for (int j = 0; j < stage; j++) sum += STAGE_WEIGHTS[stage][j] * stage_of(s, j)[state];
    return sum;
}

/* The error that a state may have in this step. */
static double allowed_error(const Step *s, int state) {
    const Instance *m = s->instance;
    return m->progress.tolerance * larger(larger(fabs(s->origin[state]), fabs(m->values[SLOT_STATES + state])), scale_of(m, state));
}

static void solve_stage(Step *s, int stage, double h) {
    s->is_contradictory |= solve_for_states(s->instance, s->matrix, s->right, h * TIME_WEIGHTS[stage], stage_of(s, stage)) > CONTRADICTION;
}

/* The error of the states in place as a multiple of the tolerance. They become the step's solution. */
static double judge_step(Step *s, const double *errors) {
    const Instance *m = s->instance;
    double worst = 0;
    for (int i = 0; i < model.state_count; i++) {
        s->solution[i] = m->values[SLOT_STATES + i];
        const double error = fabs(errors[i]) / allowed_error(s, i);
        if (error <= worst) continue;
        worst = isnan(error) ? INFINITY : error;
        s->worst_state = i;
    }
    return worst;
}

/* A state whose rate is as good as 0 at every stage stays where it is. A singular matrix would move the speed of
 * a shaft that friction holds to and fro across 0, with an event each time. */
static void hold_resting_states(const Step *s, const double *fastest) {
    for (int i = 0; i < model.state_count; i++) {
        double move = 0;
        for (int stage = 0; stage < STAGES; stage++) move += fabs(stage_of(s, stage)[i]);
        if (!(move > UNEXPLAINED_MOVE * (s->end - s->start) * fastest[i]) || isinf(move)) continue;
        for (int stage = 0; stage < STAGES; stage++) stage_of(s, stage)[i] = 0;
    }
}

/* The error of a step as a multiple of the tolerance; infinite if the model cannot be evaluated on the way.
 * The matrix has been factorised for this step. */
static double attempt_rodas_step(Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    const double h = s->end - s->start;
    const bool may_stick = model.most_relations > 0;
    double *fastest = s->end_slope;
    for (int stage = 0; stage < STAGES; stage++) {
        const double *slope = s->slope;
        if (stage > 0) {
            place_states(s, stage);
            if (!evaluate_trial(m, s->start + STAGE_TIMES[stage] * h, VALID_DERIVATIVES)) return INFINITY;
            slope = m->values + SLOT_STATES + n;
        }
        for (int i = 0; i < n; i++) s->right[i] = slope[i] + earlier_stages(s, stage, i) / h;
        for (int i = 0; may_stick && i < n; i++) fastest[i] = larger(stage > 0 ? fastest[i] : 0, fabs(slope[i]));
        solve_stage(s, stage, h);
    }
    if (may_stick) hold_resting_states(s, fastest);
    place_states(s, STAGES);
    const double worst = judge_step(s, stage_of(s, STAGES - 1));
    m->message[0] = 0;
    return worst > 1 || evaluate_trial(m, s->end, VALID_ALL) ? worst : INFINITY;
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
