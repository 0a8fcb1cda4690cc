/* The life of an instance, as FMI 2 and FMI 3 have it in common. Each function takes its caller's name for messages. */

/* The same numbers as in both standards. */
typedef enum { STATUS_OK, STATUS_WARNING, STATUS_DISCARD, STATUS_ERROR } Status;

/* The states of the standards' state machines, as bits. */
enum {
    MODE_INSTANTIATED = 1,
    MODE_INITIALISING = 2,
    MODE_EVENT = 4,
    MODE_CONTINUOUS = 8,
    MODE_STEPPING = 16,
    MODE_TERMINATED = 32,
    MODE_ERROR = 64,
    MODES_RUNNING = MODE_EVENT | MODE_CONTINUOUS | MODE_STEPPING,
    MODES_SETTABLE = MODE_INSTANTIATED | MODE_INITIALISING | MODES_RUNNING,
    MODES_READABLE = MODE_INITIALISING | MODES_RUNNING | MODE_TERMINATED | MODE_ERROR,
    MODES_ALL = MODES_READABLE | MODE_INSTANTIATED
};

typedef void (*Callback)(void);

typedef struct {
    Instance instance; /* first, so that either pointer serves for the other */
    bool co_simulation;
    bool logs_warnings, logs_errors, logs_solver;
    Callback logger;
    void *environment;
    char *name;
} Component;

static const char WARNING_CATEGORY[] = "logStatusWarning", ERROR_CATEGORY[] = "logStatusError", SOLVER_CATEGORY[] = "logSolver";

static void call_logger(const Component *c, Status status, const char *category, const char *text);

static void log_message(Instance *m, Status status) {
    const Component *c = (const Component *)m;
    char text[2 * MESSAGE_SIZE], *end = text;
    if (!c->logger || !(status == STATUS_WARNING ? c->logs_warnings : c->logs_errors)) return;
    /* The standards have # start a reference to a variable, and ## stand for itself. */
    for (const char *letter = m->message; *letter; letter++) {
        if (*letter == '#') *end++ = '#';
        *end++ = *letter;
    }
    *end = 0;
    call_logger(c, status, status == STATUS_WARNING ? WARNING_CATEGORY : ERROR_CATEGORY, text);
}

static void log_warning(Instance *m) {
    log_message(m, STATUS_WARNING);
}

static int outcome(Instance *m, bool succeeded) {
    if (succeeded) return STATUS_OK;
    if (!m) return STATUS_ERROR;
    log_message(m, STATUS_ERROR);
    m->progress.mode = MODE_ERROR;
    return STATUS_ERROR;
}

static const char *mode_name(int mode) {
    switch (mode) {
    case MODE_INSTANTIATED: return "before initialisation";
    case MODE_INITIALISING: return "in Initialization Mode";
    case MODE_EVENT: return "in Event Mode";
    case MODE_CONTINUOUS: return "in Continuous-Time Mode";
    case MODE_STEPPING: return "in a running co-simulation";
    case MODE_TERMINATED: return "after the end of the run";
    default: return "after an error";
    }
}

static inline bool allowed(Instance *m, int modes, const char *function) {
    return m && ((m->progress.mode & modes) || fail(m, "%s is not allowed %s", function, mode_name(m->progress.mode)));
}

static inline bool given(Instance *m, bool present, const char *function) {
    return present || fail(m, "%s was given a null pointer", function);
}

static int not_provided(Instance *m, const char *function) {
    return outcome(m, m && fail(m, "%s is not provided, as the model description says", function));
}

static void free_component(Component *c) {
    if (!c) return;
    instance_free(&c->instance);
    free(c->name);
    free(c);
}

static void warn_from_function(void *instance, const char *text) {
    Instance *m = instance;
    char kept[MESSAGE_SIZE];
    strcpy(kept, m->message);
    fail(m, "Warning at t = %.9g: %s", m->values[SLOT_TIME], text);
    log_warning(m);
    strcpy(m->message, kept);
}

/* FMI 2 gives a file URI, and FMI 3 a path. */
static char *resource_folder(const char *given) {
    const bool is_uri = FMI_VERSION == 2 && given && strncmp(given, "file:", 5) == 0;
    char *path = given ? allocate(strlen(given), 1) : NULL, *end = path;
    if (!path) return NULL;
    if (is_uri) given += strncmp(given, "file://localhost/", 17) == 0 ? 16 : strncmp(given, "file:///", 8) == 0 ? 7 : 5;
    if (is_uri && given[0] == '/' && given[1] && given[2] == ':') given++; /* a drive of Windows */
    for (unsigned code; *given; given++) {
        const bool is_escape = is_uri && given[0] == '%' && given[1] && given[2] && sscanf(given + 1, "%2x", &code) == 1;
        *end++ = is_escape ? (char)code : *given;
        given += is_escape ? 2 : 0;
    }
    return path;
}

static bool connect_functions(Instance *m, const char *resources) {
    if (m->host) *m->host = (Host){m, warn_from_function, resource_folder(resources), {0}};
    return true;
}

/* A refusal is the caller's own reason not to go on, or NULL. */
static Component *create_component(Component settings, const char *name, const char *token, const char *resources,
                                   const char *refusal) {
    Component *c = allocate(0, sizeof *c);
    if (!c) return NULL;
    *c = settings;
    Instance *m = &c->instance;
    c->name = allocate(name ? strlen(name) : 0, 1);
    m->warn = log_warning;
    if (c->name && name) strcpy(c->name, name);
    if (!c->name || !instance_create(m) || !connect_functions(m, resources)) {
        fail(m, "Out of memory");
    } else if (!c->name[0]) {
        fail(m, "The instance needs a name");
    } else if (!token || strcmp(token, model.guid) != 0) {
        fail(m, "The GUID is %s, but should be %s", token ? token : "missing", model.guid);
    } else if (refusal) {
        fail(m, "%s", refusal);
    } else {
        m->progress.mode = MODE_INSTANTIATED;
        return c;
    }
    if (c->name) log_message(m, STATUS_ERROR);
    free_component(c);
    return NULL;
}

static bool choose_logging(Component *c, bool on, size_t count, const char *const categories[], const char *function) {
    if (!c || !given(&c->instance, count == 0 || categories, function)) return false;
    if (count == 0) c->logs_warnings = c->logs_errors = c->logs_solver = on;
    for (size_t i = 0; i < count; i++) {
        if (!given(&c->instance, categories[i], function)) return false;
        if (strcmp(categories[i], WARNING_CATEGORY) == 0) c->logs_warnings = on;
        else if (strcmp(categories[i], ERROR_CATEGORY) == 0) c->logs_errors = on;
        else if (strcmp(categories[i], SOLVER_CATEGORY) == 0) c->logs_solver = on;
        else return fail(&c->instance, "There is no log category %s", categories[i]);
    }
    return true;
}

/* A tolerance of 0 is none, which some importers say that they have. */
static bool set_up(Instance *m, double tolerance, double start, double stop, const char *function) {
    if (!allowed(m, MODE_INSTANTIATED, function)) return false;
    if (!isfinite(start)) return fail(m, "The start time must be finite, but is %g", start);
    if (tolerance > 0) m->progress.tolerance = larger(tolerance, 1e-14); /* below which only rounding errors are left */
    m->progress.start_time = start, m->progress.stop_time = stop;
    m->values[SLOT_TIME] = start;
    return true;
}

static bool change_mode(Instance *m, int from, int to, const char *function) {
    if (!allowed(m, from, function)) return false;
    m->progress.mode = to;
    return true;
}

static bool exit_initialisation(Instance *m, const char *function) {
    if (!allowed(m, MODE_INITIALISING, function) || !accept_point(m) || !record_delays(m)) return false;
    if (!finish_initialisation(m)) return false;
    m->progress.mode = ((Component *)m)->co_simulation && !m->hands_events_over ? MODE_STEPPING : MODE_EVENT;
    return true;
}

static void log_steps(const Component *c) {
    const double *steps = c->instance.progress.solver.steps;
    char text[128];
    if (!c->logger || !c->logs_solver || !c->co_simulation) return;
    snprintf(text, sizeof text, "Steps: %.0f RODAS, %.0f explicit, %.0f BDF", steps[METHOD_RODAS], steps[METHOD_EXPLICIT], steps[METHOD_BDF]);
    call_logger(c, STATUS_OK, SOLVER_CATEGORY, text);
}

static bool terminate_run(Instance *m, const char *function) {
    if (!allowed(m, MODES_RUNNING, function) || !end_run(m)) return false;
    log_steps((const Component *)m);
    return change_mode(m, MODES_RUNNING, MODE_TERMINATED, function);
}

static bool reset_component(Instance *m) {
    if (!m) return false;
    if (m->host) { /* external objects start afresh too */
        Host *old = m->host, *new = model.create_host();
        if (!new) return fail(m, "Out of memory");
        *new = *old;
        model.free_host(old);
        m->host = new;
        memcpy(m->values - 1, &new, sizeof new);
    }
    instance_reset(m);
    m->progress.mode = MODE_INSTANTIATED;
    return true;
}

static bool do_step(Instance *m, double time, double step, const char *function) {
    if (!allowed(m, MODE_STEPPING, function)) return false;
    const double now = m->values[SLOT_TIME], end = time + step;
    if (!(step >= 0) || !isfinite(step)) return fail(m, "The step must be positive, but is %g", step);
    /* Masters round their times in many ways; some keep whole nanoseconds. */
    const double slack = 2e-9 + 1e-9 * fabs(now) + 1e-6 * step;
    if (!(fabs(time - now) <= slack)) return fail(m, "The step should start at t = %.16g, but starts at %.16g", now, time);
    if (end > m->progress.stop_time + slack)
        return fail(m, "The step ends at t = %.16g, after the stop time %.16g", end, m->progress.stop_time);
    return advance(m, end);
}
