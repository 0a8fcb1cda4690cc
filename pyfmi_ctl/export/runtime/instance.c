/* One running copy of the model. Nothing that changes is kept anywhere else. */

/* How much of the values agrees with the present time, states and inputs. */
typedef enum { VALID_NOTHING, VALID_DERIVATIVES, VALID_ALL, VALID_CHECKED } Validity;

/* Between events, relations keep their held values. In a trial they do not, but no when-clause acts. */
enum { PHASE_HELD, PHASE_TRIAL, PHASE_EVENT, PHASE_INITIAL };

/* With the values, all that the future of an instance depends on. */
typedef struct {
    double tolerance;
    double step_size; /* the integrator's next; 0 before its first */
    double start_time, stop_time;
    double reset_time, reset_gap, first_reset_gap; /* of the latest resets of states, while they come ever sooner */
    double reset_count, reset_ratio;
    double slope_time; /* from which the inputs move, or NaN */
    double opened_time; /* at which the last step away from a singular point has ended */
    double unrest; /* how many of the last steps have had a crossing */
    Solver solver;
    int32_t mode;
    int32_t validity;
    int32_t phase;
    int32_t provisional; /* whether before_event holds the values to go back to */
    int32_t terminated;  /* by the model itself */
    int32_t states_were_reset;
    int32_t wants_event; /* after a step of FMI 3 Co-Simulation */
    int32_t unused;      /* a saved state has no padding */
    int32_t has_free_unknown; /* whether the run has warned of one */
    int32_t has_overshot; /* whether the importer's states lie well outside the domain, unlike those in the values */
} Progress;

/* What is known of the determinant of some constraints. Sizes are logarithms. */
typedef struct {
    double sign, size, time; /* at the last point; the sign is 0 before the first */
    double largest;
    double tried; /* the largest since it was last tried whether they are nearly singular */
} Watch;

enum { MESSAGE_SIZE = 2048, INTEGRATOR_VECTORS = 13 };

typedef struct Instance {
    Progress progress;
    double *values;      /* the slots, their nominal values, and for each assertion whether it has warned */
    double *scales;      /* by state; from here to before_event, all is stored with the values */
    double *peaks; /* by state: the furthest that it has been from 0, or NaN once it has changed its sign */
    double *sensitivities; /* by state: what errors within the tolerance do to its derivative, or 0 */
    double *differences;   /* DIFFERENCE_VECTORS times the states: the polynomial */
    double *linearised;    /* the slots at which BDF has made its matrix */
    double *last_indicators; /* the event indicators at the last point, and then the magnitudes of their rates */
    double *guard_answers; /* for each guard, a hash of its values and the time that it has given */
    double *slopes, *slope_origins; /* by continuous input */
    double *before_event; /* the slots again, if the model has a memory */
    double *outcomes;    /* of event indicators, instants, resets or violations */
    double *bracket;     /* the event indicators before and after an event that is being located */
    double *relations;   /* of one loop */
    double *integration; /* INTEGRATOR_VECTORS times the states */
    double *accepted_states; /* the last of those vectors */
    double *guesses;         /* by unknown of the integration */
    double costs[METHOD_COUNT], factoring_cost; /* of a step, in arithmetic operations */
    double *seeds;       /* by slot; zero between calls */
    double *accepted, *passed; /* the slots at the importer's last completed step, and at the last time that it left behind */
    Matrix **matrices;   /* by system, each made when it is first needed */
    double **inverses;     /* by system, or NULL; they are stored before the pivot orders */
    double **pivot_orders; /* by system, or NULL; they are stored before the watches */
    const System *factored_sensitivity;
    Watch *watches;      /* by constraints; they end the stored values */
    History *histories;  /* by delay */
    Host *host; /* NULL without compiled functions */
    int free_slot; /* an unknown that the equations leave open at this point, or 0 */
    bool hands_events_over, returns_early; /* as the importer has asked, in FMI 3 Co-Simulation */
    bool assertions_hold;                  /* if that is known of the present values */
    void (*warn)(struct Instance *);
    char message[MESSAGE_SIZE];
} Instance;

enum { MOST_BROYDEN_UNKNOWNS = 4 };

/* Share out a store among the loops that broyden.c solves. Gives its length, and with NULL only that. */
static size_t place_inverses(double *store, double **inverses) {
    const Program *programs[] = {&model.dynamics, &model.remainder};
    size_t length = 0;
    for (int p = 0; p < 2 && model.create_host; p++) {
        for (int i = 0; i < programs[p]->count; i++) {
            const Loop *loop = programs[p]->stages[i].loop;
            if (!loop || loop->linear || loop->residuals.total > MOST_BROYDEN_UNKNOWNS) continue;
            if (store) inverses[loop->system->id] = store + length;
            length += 1 + (size_t)loop->residuals.total * loop->residuals.total;
        }
    }
    return length;
}

static size_t stored_value_count(void) {
    return (size_t)model.slot_count * (model.memory_count > 0 ? 4 : 3) + (size_t)model.violations.total +
           (3 + DIFFERENCE_VECTORS) * (size_t)model.state_count +
           2 * (size_t)(model.indicators.total + model.guard_count + model.input_count) + place_pivot_orders(NULL, NULL) +
           place_inverses(NULL, NULL) + (size_t)model.constraint_count * (sizeof(Watch) / sizeof(double));
}

static inline void invalidate(Instance *m) {
    m->progress.validity = VALID_NOTHING;
    m->factored_sensitivity = NULL;
    m->free_slot = 0;
    m->assertions_hold = false;
    if (m->host) m->host->failure[0] = 0;
}

static inline void signal_phase(Instance *m, int phase) {
    m->assertions_hold &= phase == m->progress.phase;
    m->progress.phase = phase;
    m->values[SLOT_LIVE] = phase != PHASE_HELD;
    m->values[SLOT_FIRING] = phase == PHASE_EVENT;
    m->values[SLOT_INITIAL] = phase == PHASE_INITIAL;
}

static void instance_reset(Instance *m) {
    m->progress = (Progress){.tolerance = model.tolerance, .stop_time = INFINITY, .reset_time = NAN, .opened_time = NAN, .slope_time = NAN,
                             .solver = {.reach = -INFINITY}};
    memset(m->values, 0, stored_value_count() * sizeof(double));
    memcpy(m->values, model.start_values, (size_t)model.slot_count * sizeof(double));
    memcpy(m->values + model.slot_count, model.nominals, (size_t)model.slot_count * sizeof(double));
    m->values[SLOT_HOMOTOPY] = 1;
    for (History *h = m->histories; h != m->histories + model.delay_count; h++)
        *h = (History){.points = h->points, .capacity = h->capacity};
    signal_phase(m, PHASE_INITIAL);
    invalidate(m);
}

static bool instance_create(Instance *m) {
    const size_t outcomes = 3 * (size_t)model.indicators.total + model.instants.total + model.violations.total +
                            model.resets.total + model.most_relations;
    const size_t integration = INTEGRATOR_VECTORS * (size_t)model.state_count + (size_t)model.integration->size;
    double *block = allocate(2 + stored_value_count() + outcomes + integration + 3 * (size_t)model.slot_count, sizeof(double));
    m->values = block ? block + 2 : NULL;
    m->matrices = allocate((size_t)model.system_count, sizeof(Matrix *));
    m->pivot_orders = allocate(2 * (size_t)model.system_count, sizeof(double *));
    m->host = model.create_host ? model.create_host() : NULL;
    m->histories = allocate((size_t)model.delay_count, sizeof(History));
    if (!m->values || !m->matrices || !m->pivot_orders || !m->histories || (model.create_host && !m->host)) return false;
    memcpy(block, &m->histories, sizeof m->histories);
    memcpy(block + 1, &m->host, sizeof m->host);
    m->outcomes = m->values + stored_value_count();
    m->watches = (Watch *)m->outcomes - model.constraint_count;
    double *orders = (double *)m->watches - place_pivot_orders(NULL, NULL);
    m->inverses = m->pivot_orders + model.system_count;
    place_pivot_orders(orders, m->pivot_orders);
    place_inverses(orders - place_inverses(NULL, NULL), m->inverses);
    m->scales = m->values + 2 * (size_t)model.slot_count + model.violations.total;
    m->peaks = m->scales + model.state_count;
    m->sensitivities = m->peaks + model.state_count;
    m->differences = m->sensitivities + model.state_count;
    m->linearised = m->differences + DIFFERENCE_VECTORS * (size_t)model.state_count;
    m->last_indicators = m->linearised + model.slot_count;
    m->guard_answers = m->last_indicators + 2 * (size_t)model.indicators.total;
    m->slopes = m->guard_answers + 2 * model.guard_count;
    m->slope_origins = m->slopes + model.input_count;
    m->before_event = m->slope_origins + model.input_count;
    m->integration = m->outcomes + outcomes;
    m->relations = m->integration - model.most_relations;
    m->bracket = m->relations - 2 * (size_t)model.indicators.total;
    m->guesses = m->integration + INTEGRATOR_VECTORS * (size_t)model.state_count;
    m->accepted_states = m->guesses - model.state_count;
    m->seeds = m->integration + integration;
    m->accepted = m->seeds + model.slot_count;
    m->passed = m->accepted + model.slot_count;
    instance_reset(m);
    return true;
}

static void instance_free(Instance *m) {
    for (int i = 0; m->matrices && i < model.system_count; i++) matrix_free(m->matrices[i]);
    free(m->matrices);
    free(m->pivot_orders);
    for (int i = 0; m->histories && i < model.delay_count; i++) free(m->histories[i].points);
    free(m->histories);
    if (m->host) {
        char *resources = m->host->resources;
        model.free_host(m->host);
        free(resources);
    }
    if (m->values) free(m->values - 2);
}

static void append_list(Instance *m, const char *format, va_list arguments) {
    const size_t used = strlen(m->message);
    vsnprintf(m->message + used, MESSAGE_SIZE - used, format, arguments);
}

static void append(Instance *m, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    append_list(m, format, arguments);
    va_end(arguments);
}

/* Start the message afresh. Always false, for `return fail(...)`. */
static bool fail(Instance *m, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    m->message[0] = 0;
    append_list(m, format, arguments);
    va_end(arguments);
    return false;
}

/* Add where a call stands in the source, and the values that it reads, but for that of one slot. */
static void append_call(Instance *m, const Batch *batch, int index, int omitted) {
    const int *call = call_of(batch, index);
    int shown = 0;
    append(m, " (%s", model.places[call[batch->kernel->arity]]);
    for (int i = 0; i < batch->kernel->arity && shown < 8; i++) {
        if (model.is_variable[call[i]] && call[i] != omitted)
            append(m, "%s %s = %.6g", shown++ ? "," : ", with", model.names[call[i]], m->values[call[i]]);
    }
    append(m, ")");
    if (m->host && m->host->failure[0]) append(m, ". In a function: %s", m->host->failure);
}

/* The same for a call that is counted through all batches. */
static void append_call_in(Instance *m, const Batches *batches, int index) {
    const Batch *batch = batches->items;
    for (; index >= batch->count; batch++) index -= batch->count;
    append_call(m, batch, index, -1);
}

static Matrix *matrix_of(Instance *m, const System *system) {
    if (!m->matrices[system->id] && !(m->matrices[system->id] = matrix_create(system))) fail(m, "Out of memory");
    return m->matrices[system->id];
}

static inline void assign(const Batches *batches, double *values) {
    for (int b = 0; b < batches->count; b++) {
        const Batch *batch = &batches->items[b];
        run_batch(batch, values, NULL);
    }
}

static void compute(const Batches *batches, double *values, double *out) {
    for (int b = 0; b < batches->count; b++) {
        const Batch *batch = &batches->items[b];
        run_batch(batch, values, out);
        out += batch->count;
    }
}

/* Name the first assignment that gave no finite number. True if there is one. */
static bool blame_assignment(Instance *m, const Batches *batches) {
    for (int b = 0; b < batches->count; b++) {
        const Batch *batch = &batches->items[b];
        for (int i = 0; i < batch->count && batch->kernel->selected_count > 0; i++) {
            const int slot = call_of(batch, i)[batch->kernel->selected[0]];
            if (isfinite(m->values[slot])) continue;
            fail(m, "%s is %s", model.names[slot], isnan(m->values[slot]) ? "not a number" : "infinite");
            append_call(m, batch, i, slot);
            return true;
        }
    }
    return false;
}
