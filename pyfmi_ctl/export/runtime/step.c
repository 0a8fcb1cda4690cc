/* One step of the integration, as far as it is the same for all methods. */

enum { MOST_STAGES = 7 };

/* Within a step of a one-step method, the states leave the straight line by share (1 - share) times a weighted sum of
 * the stages. The weights are polynomials in the share of the step. */
typedef struct {
    int degree; /* of the whole interpolant */
    int stages;
    double weights[3][MOST_STAGES];
} Interpolant;

static const Interpolant STRAIGHT_LINE = {1, 0, {{0}}};

typedef struct {
    Instance *instance;
    Matrix *matrix;
    double start, end;
    double limit; /* the latest end that it may have */
    double row;   /* the communication point or instant ahead. A step that passes it is interpolated there. */
    double *origin, *slope, *solution, *end_slope, *right, *stages; /* by state */
    const Interpolant *interpolant; /* NULL if the instance's polynomial holds the step */
    int worst_state;
    bool is_contradictory; /* whether a singular matrix has ignored an equation that did not hold */
} Step;

static inline Step step_between(Instance *m, double start, double end) {
    const size_t n = (size_t)model.state_count;
    double *vectors = m->integration;
    return (Step){m, m->matrices[model.integration->id], start, end, end, end,
                  vectors, vectors + n, vectors + 2 * n, vectors + 3 * n, vectors + 4 * n, vectors + 5 * n, NULL, 0, false};
}

static inline double *stage_of(const Step *s, int stage) {
    return s->stages + (size_t)stage * model.state_count;
}

static inline double *states_of(const Instance *m) {
    return m->values + SLOT_STATES;
}

static inline double *derivatives_of(const Instance *m) {
    return m->values + SLOT_STATES + model.state_count;
}

/* Two times this close are one. */
static inline double time_resolution(double time) {
    return larger(8 * DBL_EPSILON * fabs(time), 1e-30);
}

/* Where a step of about the wanted length ends, so that it leaves no sliver before the limit. */
static inline double end_of_step(double start, double wanted, double limit) {
    const double room = limit - start;
    return 1.05 * wanted >= room ? limit : start + (2 * wanted > room ? room / 2 : wanted);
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

static inline bool has_loop(const Program *program) {
    return program->count > 0 && program->stages[0].loop != NULL;
}

/* Whether more than the derivatives must be evaluated after each step. A loop would lose track of its solution. */
static inline bool is_watched(void) {
    return model.indicators.total > 0 || model.violation_batches_in_run > 0 || has_loop(&model.remainder) ||
           model.constraint_count > 0 || model.delay_count > 0;
}

/* Beyond the row, the other variables wait until the run gets there. */
static inline Validity needed_at_end(const Step *s) {
    return s->end == s->row || (s->end < s->row && is_watched()) ? VALID_ALL : VALID_DERIVATIVES;
}

/* The loops of each attempt start from their solutions at the step's origin. From those of a step that was too long
 * they might find another solution, such as the other rail of a Schmitt trigger. */
static inline void keep_guesses(const Step *s) {
    const System *system = model.integration;
    if (!has_loop(&model.dynamics)) return;
    for (int k = 0; k < system->size; k++) s->instance->guesses[k] = s->instance->values[system->unknowns[k]];
}

static void restore_guesses(const Step *s) {
    if (has_loop(&model.dynamics)) place_guess(s->instance, model.integration, s->instance->guesses);
}

/* The derivatives are valid. */
static inline void begin_step(const Step *s) {
    copy_vector(s->origin, states_of(s->instance));
    copy_vector(s->slope, derivatives_of(s->instance));
    keep_guesses(s);
}

static bool return_to_origin(const Step *s) {
    restore_guesses(s);
    copy_vector(states_of(s->instance), s->origin);
    return evaluate_trial(s->instance, s->start, VALID_DERIVATIVES);
}

/* The error that a state may have in this step. */
static inline double allowed_error(const Step *s, int state) {
    const Instance *m = s->instance;
    return m->progress.tolerance * larger(larger(fabs(s->origin[state]), fabs(m->values[SLOT_STATES + state])), scale_of(m, state));
}

/* For each state, 1 over a share of the error that it may have at the origin. */
static inline void weigh_errors(const Step *s, double share, double *weights) {
    weigh_by_size(weights, 1 / (share * s->instance->progress.tolerance), s->origin, s->instance->scales);
}

/* The weights of the stages in the interpolant, at a share of the step. */
static void weigh_stages(const Step *s, double share, double *weights) {
    const Interpolant *p = s->interpolant;
    const double bend = share * (1 - share);
    for (int j = 0; j < p->stages; j++) weights[j] = bend * (p->weights[0][j] + share * (p->weights[1][j] + share * p->weights[2][j]));
}
