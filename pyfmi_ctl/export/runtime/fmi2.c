/* FMI 2.0: the life of an instance, and getting and setting its variables. */
#include "fmi2Functions.h"

/* The states of the standard's state machines, as bits. */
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

typedef struct {
    Instance instance; /* first, so that either pointer serves for the other */
    fmi2Type type;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char *name;
} Component;

static const char *const TYPE_NAMES[] = {"Real", "Integer", "Boolean", "String"};

static void log_message(Instance *m, fmi2Status status) {
    const Component *c = (const Component *)m;
    char text[2 * MESSAGE_SIZE], *end = text;
    /* The standard has # start a reference to a variable, and ## stand for itself. */
    for (const char *letter = m->message; *letter; letter++) {
        if (*letter == '#') *end++ = '#';
        *end++ = *letter;
    }
    *end = 0;
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (c->logger) c->logger(c->environment, c->name, status, category, "%s", text);
}

static void log_warning(Instance *m) {
    log_message(m, fmi2Warning);
}

static fmi2Status outcome(Instance *m, bool succeeded) {
    if (succeeded) return fmi2OK;
    if (!m) return fmi2Error;
    log_message(m, fmi2Error);
    m->progress.mode = MODE_ERROR;
    return fmi2Error;
}

static const char *mode_name(int mode) {
    switch (mode) {
    case MODE_INSTANTIATED: return "before initialisation";
    case MODE_INITIALISING: return "in Initialization Mode";
    case MODE_EVENT: return "in Event Mode";
    case MODE_CONTINUOUS: return "in Continuous-Time Mode";
    case MODE_STEPPING: return "in a running co-simulation";
    case MODE_TERMINATED: return "after fmi2Terminate";
    default: return "after an error";
    }
}

static bool allowed(Instance *m, int modes, const char *function) {
    return m && ((m->progress.mode & modes) || fail(m, "%s is not allowed %s", function, mode_name(m->progress.mode)));
}

static bool given(Instance *m, bool present, const char *function) {
    return present || fail(m, "%s was given a null pointer", function);
}

static const Reference *find_reference(Instance *m, fmi2ValueReference number, int type) {
    if (number < (unsigned)model.reference_count && model.references[number].type == type) return &model.references[number];
    fail(m, "No %s variable has the value reference %u", TYPE_NAMES[type], number);
    return NULL;
}

const char *fmi2GetTypesPlatform(void) {
    return fmi2TypesPlatform;
}

const char *fmi2GetVersion(void) {
    return fmi2Version;
}

/* Only warnings and errors are logged, and those always. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[]) {
    (void)on, (void)count, (void)categories;
    return c ? fmi2OK : fmi2Error;
}

void fmi2FreeInstance(fmi2Component c) {
    if (!c) return;
    instance_free(c);
    free(((Component *)c)->name);
    free(c);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    (void)resources, (void)visible, (void)logging;
    Component *c = callbacks && name ? allocate(0, sizeof *c) : NULL;
    if (!c) return NULL;
    Instance *m = &c->instance;
    c->type = type;
    c->logger = callbacks->logger;
    c->environment = callbacks->componentEnvironment;
    c->name = allocate(strlen(name), 1);
    m->warn = log_warning;
    if (c->name) strcpy(c->name, name);
    if (!c->name || !instance_create(m)) {
        fail(m, "Out of memory");
    } else if (!guid || strcmp(guid, model.guid) != 0) {
        fail(m, "The GUID is %s, but should be %s", guid ? guid : "missing", model.guid);
    } else if (type != fmi2ModelExchange && type != fmi2CoSimulation) {
        fail(m, "The interface type %d does not exist", (int)type);
    } else {
        m->progress.mode = MODE_INSTANTIATED;
        return c;
    }
    if (c->name) log_message(m, fmi2Error);
    fmi2FreeInstance(c);
    return NULL;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
    Instance *m = c;
    if (!allowed(m, MODE_INSTANTIATED, __func__)) return outcome(m, false);
    if (!isfinite(start)) return outcome(m, fail(m, "The start time must be finite, but is %g", start));
    /* Some importers say that they have a tolerance, and pass 0. Below 1e-14 only rounding errors are left. */
    if (has_tolerance && tolerance > 0) m->progress.tolerance = larger(tolerance, 1e-14);
    m->progress.stop_time = has_stop ? stop : INFINITY;
    m->values[SLOT_TIME] = start;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    Instance *m = c;
    if (!allowed(m, MODE_INSTANTIATED, __func__)) return outcome(m, false);
    m->progress.mode = MODE_INITIALISING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    Instance *m = c;
    if (!allowed(m, MODE_INITIALISING, __func__) || !finish_initialisation(m)) return outcome(m, false);
    m->progress.mode = ((Component *)c)->type == fmi2CoSimulation ? MODE_STEPPING : MODE_EVENT;
    return fmi2OK;
}

fmi2Status fmi2Terminate(fmi2Component c) {
    Instance *m = c;
    if (!allowed(m, MODES_RUNNING, __func__) || !end_run(m)) return outcome(m, false);
    m->progress.mode = MODE_TERMINATED;
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c) {
    Instance *m = c;
    if (!m) return fmi2Error;
    instance_reset(m);
    m->progress.mode = MODE_INSTANTIATED;
    return fmi2OK;
}

/* After an error the values are given as they stand, for finding its cause. */
static bool read_values(Instance *m, int type, const fmi2ValueReference numbers[], size_t count, void *out,
                        const char *function) {
    if (!allowed(m, MODES_READABLE, function) || !given(m, count == 0 || (numbers && out), function)) return false;
    const bool as_they_stand = m->progress.mode == MODE_ERROR;
    for (size_t i = 0; i < count; i++) {
        const Reference *reference = find_reference(m, numbers[i], type);
        if (!reference) return false;
        if (type == TYPE_STRING) {
            ((fmi2String *)out)[i] = model.strings[reference->slot];
            continue;
        }
        const bool calculated = !(reference->access & (ACCESS_START | ACCESS_INPUT));
        const bool stepping = m->progress.mode == MODE_STEPPING;
        if (stepping && model.memory_count > 0 && !accept_for_now(m)) return false;
        if (calculated && !as_they_stand && !(stepping ? evaluate_or_blame(m) : evaluate(m, VALID_ALL))) return false;
        const double value = reference->sign * m->values[reference->slot];
        if (calculated && !as_they_stand && !isfinite(value)) return fail_not_finite(m, reference->slot);
        if (type == TYPE_REAL) ((fmi2Real *)out)[i] = value;
        else if (type == TYPE_BOOLEAN) ((fmi2Boolean *)out)[i] = value != 0;
        else if (fabs(value) <= INT32_MAX) ((fmi2Integer *)out)[i] = (fmi2Integer)value;
        else return fail(m, "%s = %g is too large for an Integer", reference->name, value);
    }
    return true;
}

static bool write_values(Instance *m, int type, const fmi2ValueReference numbers[], size_t count, const void *in,
                         const char *function) {
    if (!allowed(m, MODES_SETTABLE, function) || !given(m, count == 0 || (numbers && in), function)) return false;
    const int mode = m->progress.mode;
    const int access = mode & (MODE_INSTANTIATED | MODE_INITIALISING) ? ACCESS_INPUT | ACCESS_START
                       : mode == MODE_STEPPING                        ? ACCESS_INPUT
                                                                      : ACCESS_INPUT | ACCESS_STATE;
    for (size_t i = 0; i < count; i++) {
        const Reference *reference = find_reference(m, numbers[i], type);
        if (!reference) return false;
        if (!(reference->access & access)) return fail(m, "%s cannot be set %s", reference->name, mode_name(mode));
        const double value = type == TYPE_REAL      ? ((const fmi2Real *)in)[i]
                             : type == TYPE_INTEGER ? ((const fmi2Integer *)in)[i]
                                                    : ((const fmi2Boolean *)in)[i] != 0;
        if (isnan(value) || (isinf(value) && reference->access != ACCESS_START))
            return fail(m, "%s cannot be set to %g", reference->name, value);
        if (m->values[reference->slot] == value) continue;
        take_event_back(m);
        m->values[reference->slot] = value;
        invalidate(m);
    }
    return true;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference numbers[], size_t count, fmi2Real values[]) {
    return outcome(c, read_values(c, TYPE_REAL, numbers, count, values, __func__));
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference numbers[], size_t count, fmi2Integer values[]) {
    return outcome(c, read_values(c, TYPE_INTEGER, numbers, count, values, __func__));
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference numbers[], size_t count, fmi2Boolean values[]) {
    return outcome(c, read_values(c, TYPE_BOOLEAN, numbers, count, values, __func__));
}

fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference numbers[], size_t count, fmi2String values[]) {
    return outcome(c, read_values(c, TYPE_STRING, numbers, count, values, __func__));
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference numbers[], size_t count, const fmi2Real values[]) {
    return outcome(c, write_values(c, TYPE_REAL, numbers, count, values, __func__));
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference numbers[], size_t count, const fmi2Integer values[]) {
    return outcome(c, write_values(c, TYPE_INTEGER, numbers, count, values, __func__));
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference numbers[], size_t count, const fmi2Boolean values[]) {
    return outcome(c, write_values(c, TYPE_BOOLEAN, numbers, count, values, __func__));
}

/* Every string is a constant, so this can only say so. */
fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference numbers[], size_t count, const fmi2String values[]) {
    return outcome(c, write_values(c, TYPE_STRING, numbers, count, values, __func__));
}

static bool directional_derivative(Instance *m, const fmi2ValueReference unknowns[], size_t unknown_count,
                                   const fmi2ValueReference knowns[], size_t known_count, const fmi2Real seeds[],
                                   fmi2Real changes[]) {
    const int access = ACCESS_INPUT | (m->progress.phase == PHASE_INITIAL ? ACCESS_START : ACCESS_STATE);
    for (size_t i = 0; i < known_count; i++) {
        const Reference *known = find_reference(m, knowns[i], TYPE_REAL);
        if (!known) return false;
        if (!(known->access & access))
            return fail(m, "There is no derivative by %s %s", known->name, mode_name(m->progress.mode));
        m->seeds[known->slot] += seeds[i];
    }
    if (!propagate_seeds(m)) return false;
    for (size_t i = 0; i < unknown_count; i++) {
        const Reference *unknown = find_reference(m, unknowns[i], TYPE_REAL);
        if (!unknown) return false;
        changes[i] = unknown->sign * m->seeds[unknown->slot];
        if (!isfinite(changes[i])) return false;
    }
    return true;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t unknown_count,
                                        const fmi2ValueReference knowns[], size_t known_count, const fmi2Real seeds[],
                                        fmi2Real changes[]) {
    Instance *m = c;
    const bool complete = (unknown_count == 0 || (unknowns && changes)) && (known_count == 0 || (knowns && seeds));
    if (!allowed(m, MODES_READABLE, __func__) || !given(m, complete, __func__)) return outcome(m, false);
    const bool found = directional_derivative(m, unknowns, unknown_count, knowns, known_count, seeds, changes);
    memset(m->seeds, 0, (size_t)model.slot_count * sizeof(double));
    return outcome(m, found);
}
