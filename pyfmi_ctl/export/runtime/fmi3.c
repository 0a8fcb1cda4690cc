/* FMI 3.0. */
#include "fmi3Functions.h"

#define REQUEST(type, cell) ((Request){type, cell, numbers, count, __func__})

static void call_logger(const Component *c, Status status, const char *category, const char *text) {
    ((fmi3LogMessageCallback)c->logger)(c->environment, (fmi3Status)status, category, text);
}

const char *fmi3GetVersion(void) {
    return fmi3Version;
}

fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t count, const fmi3String categories[]) {
    return outcome(c, choose_logging(c, on, count, categories, __func__));
}

/* A call that fails must log why, so errors are logged until fmi3SetDebugLogging says otherwise. */
static Component settings_of(bool co_simulation, bool logging, void *environment, fmi3LogMessageCallback logger) {
    return (Component){.co_simulation = co_simulation, .logs_warnings = logging, .logs_errors = true,
                       .logger = (Callback)logger, .environment = environment};
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                          fmi3Boolean logging, fmi3InstanceEnvironment environment,
                                          fmi3LogMessageCallback logger) {
    (void)visible;
    return create_component(settings_of(false, logging, environment, logger), name, token, resources, NULL);
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return,
                                         const fmi3ValueReference intermediates[], size_t intermediate_count,
                                         fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update) {
    (void)visible, (void)intermediates, (void)intermediate_count, (void)update;
    Component settings = settings_of(true, logging, environment, logger);
    settings.instance.hands_events_over = event_mode;
    settings.instance.returns_early = early_return;
    return create_component(settings, name, token, resources, NULL);
}

void fmi3FreeInstance(fmi3Instance c) {
    free_component(c);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean has_stop, fmi3Float64 stop) {
    const bool ready = set_up(c, has_tolerance ? tolerance : 0, start, has_stop ? stop : INFINITY, __func__);
    return outcome(c, ready && change_mode(c, MODE_INSTANTIATED, MODE_INITIALISING, __func__));
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) {
    return outcome(c, exit_initialisation(c, __func__));
}

fmi3Status fmi3Terminate(fmi3Instance c) {
    return outcome(c, terminate_run(c, __func__));
}

fmi3Status fmi3Reset(fmi3Instance c) {
    return outcome(c, reset_component(c));
}

/* Every variable is a scalar, so there are as many values as value references. */
#define ACCESSORS(name, type, cell)                                                                                    \
    fmi3Status fmi3Get##name(fmi3Instance c, const fmi3ValueReference numbers[], size_t count, fmi3##name values[],    \
                             size_t size) {                                                                            \
        return outcome(c, c && has_count(c, values, size, count, __func__) &&                                          \
                              read_values(c, REQUEST(type, cell), (void *)values));                                    \
    }                                                                                                                  \
    fmi3Status fmi3Set##name(fmi3Instance c, const fmi3ValueReference numbers[], size_t count,                         \
                             const fmi3##name values[], size_t size) {                                                 \
        return outcome(c, c && has_count(c, values, size, count, __func__) &&                                          \
                              write_values(c, REQUEST(type, cell), values));                                           \
    }

ACCESSORS(Float64, TYPE_REAL, CELL_DOUBLE)
ACCESSORS(Int32, TYPE_INTEGER, CELL_INT)
ACCESSORS(Int64, TYPE_ENUMERATION, CELL_INT64)
ACCESSORS(Boolean, TYPE_BOOLEAN, CELL_BOOL)
ACCESSORS(String, TYPE_STRING, CELL_TEXT)

fmi3Status fmi3GetDirectionalDerivative(fmi3Instance c, const fmi3ValueReference unknowns[], size_t unknown_count,
                                        const fmi3ValueReference numbers[], size_t count, const fmi3Float64 seeds[],
                                        size_t seed_count, fmi3Float64 changes[], size_t change_count) {
    const Request wanted = {TYPE_REAL, CELL_DOUBLE, unknowns, unknown_count, __func__};
    const bool fits = c && has_count(c, seeds, seed_count, count, __func__) &&
                      has_count(c, changes, change_count, unknown_count, __func__);
    return outcome(c, fits && directional_derivative(c, wanted, REQUEST(TYPE_REAL, CELL_DOUBLE), seeds, changes));
}

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *state) {
    return outcome(c, save_state(c, state, __func__));
}

fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState state) {
    return outcome(c, restore_state(c, state, __func__));
}

fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *state) {
    return outcome(c, free_state(c, state));
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState state, size_t *size) {
    return outcome(c, serialised_size(c, state, size, __func__));
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState state, fmi3Byte bytes[], size_t size) {
    return outcome(c, serialise(c, state, bytes, size, __func__));
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size, fmi3FMUState *state) {
    return outcome(c, deserialise(c, bytes, size, state, __func__));
}

/* Event Mode in Co-Simulation */

static bool pause_for_event(Instance *m, const char *function) {
    if (!change_mode(m, MODE_STEPPING, MODE_EVENT, function)) return false;
    if (m->progress.phase == PHASE_HELD) m->progress.provisional = false;
    m->progress.solver.is_undisturbed = false;
    enter_event(m);
    return true;
}

static bool finish_own_event(Instance *m, bool has_room, EventOutcome *event, const char *function) {
    if (!allowed(m, MODE_EVENT, function) || !given(m, has_room, function) || !accept_point(m) || !record_delays(m)) return false;
    const double instant = next_instant(m);
    m->progress.provisional = false;
    *event = (EventOutcome){m->progress.terminated, false, instant < DBL_MAX, instant < DBL_MAX ? instant : 0};
    return true;
}

fmi3Status fmi3EnterStepMode(fmi3Instance c) {
    Instance *m = c;
    if (m && !m->hands_events_over) return outcome(m, fail(m, "%s needs Co-Simulation with Event Mode", __func__));
    return outcome(m, change_mode(m, MODE_EVENT, MODE_STEPPING, __func__));
}

/* Model Exchange */

fmi3Status fmi3EnterEventMode(fmi3Instance c) {
    return outcome(c, (c && ((Instance *)c)->hands_events_over ? pause_for_event : enter_event_mode)(c, __func__));
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate, fmi3Boolean *nominals_changed,
                                    fmi3Boolean *states_changed, fmi3Boolean *has_next_time, fmi3Float64 *next_time) {
    const bool has_room = again && terminate && nominals_changed && states_changed && has_next_time && next_time;
    EventOutcome event;
    if (!(c && ((Instance *)c)->hands_events_over ? finish_own_event : update_discrete_states)(c, has_room, &event, __func__))
        return outcome(c, false);
    *again = *nominals_changed = fmi3False;
    *terminate = event.terminate;
    *states_changed = event.states_changed;
    *has_next_time = event.has_next_time;
    *next_time = event.next_time;
    return fmi3OK;
}

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) {
    return outcome(c, enter_continuous_mode(c, __func__));
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_rollback, fmi3Boolean *event, fmi3Boolean *stop) {
    (void)no_rollback;
    if (!complete_step(c, event && stop, event, __func__)) return outcome(c, false);
    *stop = ((Instance *)c)->progress.terminated;
    return fmi3OK;
}

fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) {
    return outcome(c, set_time(c, time, __func__));
}

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 states[], size_t count) {
    return outcome(c, set_states(c, states, count, __func__));
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 derivatives[], size_t count) {
    return get_derivatives(c, derivatives, count, __func__);
}

fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 indicators[], size_t count) {
    return get_indicators(c, indicators, count, __func__);
}

fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 states[], size_t count) {
    return outcome(c, get_states(c, states, count, __func__));
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 nominals[], size_t count) {
    return outcome(c, get_nominals(c, nominals, count, __func__));
}

static fmi3Status tell_count(Instance *m, int count, size_t *out, const char *function) {
    if (!exchanging(m, MODES_ALL, function) || !given(m, out, function)) return outcome(m, false);
    *out = (size_t)count;
    return fmi3OK;
}

fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance c, size_t *count) {
    return tell_count(c, model.indicators.total, count, __func__);
}

fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance c, size_t *count) {
    return tell_count(c, model.state_count, count, __func__);
}

/* Co-Simulation */

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean no_rollback, fmi3Boolean *event,
                      fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached) {
    Instance *m = c;
    (void)no_rollback;
    if (!m || !given(m, event && terminate && early && reached, __func__)) return outcome(m, false);
    if (step == 0) return outcome(m, fail(m, "The step must be positive, but is 0"));
    const bool stepped = do_step(m, time, step, __func__);
    *event = stepped && m->progress.wants_event;
    *early = *event && m->values[SLOT_TIME] < time + step - larger(1e-9 * step, 100 * time_resolution(time + step));
    *terminate = m->progress.terminated;
    *reached = *terminate || *early || !stepped ? m->values[SLOT_TIME] : time + step;
    return outcome(m, stepped);
}

#include "fmi3_absent.c"
