/* One step of RODAS, the L-stable Rosenbrock method of order 4 in Hairer and Wanner,
 * Solving Ordinary Differential Equations II (1996). As a one-step method it loses nothing when an input jumps.
 * Each stage solves (I/(gamma h) - J) k = r. */

enum { RODAS_STAGES = 6 };
static const double GAMMA = 0.25;
static const double CONTRADICTION = 1e-13; /* of an equation's largest term */
/* A stage that moves a state this many times further than any of its rates would is noise. */
static const double UNEXPLAINED_MOVE = 1e3;
static const double STAGE_TIMES[RODAS_STAGES] = {0, 0.386, 0.21, 0.63, 1, 1};
static const double TIME_WEIGHTS[RODAS_STAGES] = {0.25, -0.1043, 0.1035, -0.0362, 0, 0};
/* The last row gives the solution; the last stage is the error estimate. */
static const double POINT_WEIGHTS[RODAS_STAGES + 1][RODAS_STAGES] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1, 1},
};
static const double STAGE_WEIGHTS[RODAS_STAGES][RODAS_STAGES] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};
static const Interpolant RODAS_INTERPOLANT = {3, RODAS_STAGES - 1, {
    {10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662},
    {-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872},
}};

static void place_states(const Step *s, int stage) {
    combine(states_of(s->instance), 1, s->origin, s->stages, POINT_WEIGHTS[stage], stage);
}

static double earlier_stages(const Step *s, int stage, int state) {
    double sum = 0;
    for (int j = 0; j < stage; j++) sum += STAGE_WEIGHTS[stage][j] * stage_of(s, j)[state];
    return sum;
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
        for (int stage = 0; stage < RODAS_STAGES; stage++) move += fabs(stage_of(s, stage)[i]);
        if (!(move > UNEXPLAINED_MOVE * (s->end - s->start) * fastest[i]) || isinf(move)) continue;
        for (int stage = 0; stage < RODAS_STAGES; stage++) stage_of(s, stage)[i] = 0;
    }
}

/* A stiff state may be right at both ends of a long step, and wrong between them. The defect of the interpolant shows
 * that, once the matrix has turned it into a move. Gives the error as a multiple of the tolerance. */
static double interpolation_error(const Step *s) {
    Instance *m = s->instance;
    const double h = s->end - s->start, share = 0.45, (*bends)[MOST_STAGES] = RODAS_INTERPOLANT.weights;
    double weights[RODAS_STAGES], *defect = stage_of(s, RODAS_STAGES), *move = s->end_slope;
    for (int j = 0; j < RODAS_INTERPOLANT.stages; j++)
        weights[j] = ((1 - 2 * share) * bends[0][j] + share * (2 - 3 * share) * bends[1][j]) / h;
    place_within(s, s->start + share * h);
    if (!evaluate_trial(m, s->start + share * h, VALID_DERIVATIVES)) return 2;
    blend(defect, 1 / h, s->solution, -1 / h, s->origin);
    combine(defect, 1, defect, s->stages, weights, RODAS_INTERPOLANT.stages);
    blend(defect, 1, derivatives_of(m), -1, defect);
    solve_for_states(m, s->matrix, defect, 0, move);
    weigh_by_size(defect, 1 / m->progress.tolerance, states_of(m), m->scales);
    return smaller(2 * weighted_norm(move, defect), 100); /* it may be larger elsewhere */
}

/* The error of a step as a multiple of the tolerance; infinite if the model cannot be evaluated on the way.
 * The matrix has been factorised for this step. */
static double attempt_rodas_step(Step *s) {
    Instance *m = s->instance;
    const int n = model.state_count;
    const double h = s->end - s->start, per_time = 1 / h;
    const bool may_stick = model.most_relations > 0;
    double *fastest = s->end_slope;
    s->interpolant = &RODAS_INTERPOLANT;
    m->progress.solver.work += m->costs[METHOD_RODAS];
    for (int stage = 0; stage < RODAS_STAGES; stage++) {
        const double *slope = s->slope;
        if (stage > 0) {
            place_states(s, stage);
            if (!evaluate_trial(m, s->start + STAGE_TIMES[stage] * h, VALID_DERIVATIVES)) return INFINITY;
            slope = m->values + SLOT_STATES + n;
        }
        double weights[RODAS_STAGES];
        for (int j = 0; j < stage; j++) weights[j] = STAGE_WEIGHTS[stage][j] * per_time;
        combine(s->right, 1, slope, s->stages, weights, stage);
        for (int i = 0; may_stick && i < n; i++) fastest[i] = larger(stage > 0 ? fastest[i] : 0, fabs(slope[i]));
        solve_stage(s, stage, h);
    }
    if (may_stick) hold_resting_states(s, fastest);
    place_states(s, RODAS_STAGES);
    double worst = judge_step(s, stage_of(s, RODAS_STAGES - 1));
    if (worst <= 1 && s->end > s->row) {
        worst = larger(worst, interpolation_error(s));
        copy_vector(states_of(m), s->solution);
    }
    m->message[0] = 0;
    return worst > 1 || evaluate_trial(m, s->end, needed_at_end(s)) ? worst : INFINITY;
}
