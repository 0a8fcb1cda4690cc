/* FMI 2.0: the functions of Model Exchange and of Co-Simulation. */

static bool has_count(Instance *m, const void *array, size_t count, int expected, const char *function) {
    if (count != (size_t)expected) return fail(m, "%s needs %d values, not %lu", function, expected, (unsigned long)count);
    return given(m, array || count == 0, function);
}

static void copy_values(double *to, const double *from, size_t count) {
    if (count > 0) memcpy(to, from, count * sizeof(double));
}

fmi2Status fmi2EnterEventMode(fmi2Component c) {
    Instance *m = c;
    if (!allowed(m, MODE_EVENT | MODE_CONTINUOUS, __func__)) return outcome(m, false);
    m->progress.mode = MODE_EVENT;
    enter_event(m);
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    Instance *m = c;
    if (!allowed(m, MODE_EVENT, __func__) || !given(m, info, __func__) || !accept_point(m)) return outcome(m, false);
    const double instant = next_instant(m);
    *info = (fmi2EventInfo){.nextEventTimeDefined = isfinite(instant) != 0, .nextEventTime = isfinite(instant) ? instant : 0};
    info->terminateSimulation = m->progress.terminated;
    info->valuesOfContinuousStatesChanged = m->progress.states_were_reset;
    m->progress.states_were_reset = false;
    return fmi2OK;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    Instance *m = c;
    if (!allowed(m, MODE_EVENT, __func__) || !accept_point(m)) return outcome(m, false);
    m->progress.mode = MODE_CONTINUOUS;
    set_phase(m, PHASE_HELD);
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *event, fmi2Boolean *stop) {
    Instance *m = c;
    (void)no_rollback;
    if (!allowed(m, MODE_CONTINUOUS, __func__) || !given(m, event && stop, __func__) || !evaluate(m, VALID_ALL))
        return outcome(m, false);
    /* Past an event the held relations are out of date, so the assertions wait for fmi2NewDiscreteStates. */
    *event = crossed_margin(m) >= 0;
    *stop = fmi2False;
    return outcome(m, *event || accept_point(m));
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    Instance *m = c;
    if (!allowed(m, MODE_EVENT | MODE_CONTINUOUS, __func__)) return outcome(m, false);
    if (time != m->values[SLOT_TIME]) invalidate(m);
    m->values[SLOT_TIME] = time;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real states[], size_t count) {
    Instance *m = c;
    if (!allowed(m, MODE_EVENT | MODE_CONTINUOUS, __func__) || !has_count(m, states, count, model.state_count, __func__))
        return outcome(m, false);
    copy_values(m->values + SLOT_STATES, states, count);
    invalidate(m);
    return fmi2OK;
}

/* Where the importer's solver has tried a point that the model cannot take, fmi2Discard asks for a shorter step. */
static fmi2Status evaluate_for_solver(Instance *m, Validity wanted) {
    if (m->progress.mode == MODE_ERROR || evaluate(m, wanted)) return fmi2OK;
    if (m->progress.mode != MODE_CONTINUOUS) return outcome(m, false);
    log_message(m, fmi2Discard);
    return fmi2Discard;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t count) {
    Instance *m = c;
    if (!allowed(m, MODES_READABLE, __func__) || !has_count(m, derivatives, count, model.state_count, __func__))
        return outcome(m, false);
    const fmi2Status status = evaluate_for_solver(m, VALID_DERIVATIVES);
    copy_values(derivatives, m->values + SLOT_STATES + count, count);
    return status;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count) {
    Instance *m = c;
    if (!allowed(m, MODES_READABLE, __func__) || !has_count(m, indicators, count, model.margins.total, __func__))
        return outcome(m, false);
    const fmi2Status status = evaluate_for_solver(m, VALID_ALL);
    compute(&model.margins, m->values, indicators);
    for (size_t i = 0; i < count; i++) {
        if (!isfinite(indicators[i])) indicators[i] = 1; /* a relation in a branch that is not taken */
    }
    return status;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real states[], size_t count) {
    Instance *m = c;
    if (!allowed(m, MODES_READABLE, __func__) || !has_count(m, states, count, model.state_count, __func__) ||
        (m->progress.mode == MODE_INITIALISING && !evaluate(m, VALID_ALL)))
        return outcome(m, false);
    copy_values(states, m->values + SLOT_STATES, count);
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count) {
    if (!allowed(c, MODES_ALL, __func__) || !has_count(c, nominals, count, model.state_count, __func__))
        return outcome(c, false);
    copy_values(nominals, model.nominals + SLOT_STATES, count);
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    Instance *m = c;
    (void)no_rollback;
    if (!allowed(m, MODE_STEPPING, __func__)) return outcome(m, false);
    const double now = m->values[SLOT_TIME], end = time + step;
    if (!(step >= 0) || !isfinite(step)) return outcome(m, fail(m, "The step must be positive, but is %g", step));
    /* Masters round their times in many ways; some keep whole nanoseconds. */
    const double slack = 2e-9 + 1e-9 * fabs(now) + 1e-6 * step;
    if (!(fabs(time - now) <= slack))
        return outcome(m, fail(m, "The step should start at t = %.16g, but starts at %.16g", now, time));
    if (end > m->progress.stop_time + slack)
        return outcome(m, fail(m, "The step ends at t = %.16g, after the stop time %.16g", end, m->progress.stop_time));
    return !advance(m, end) ? outcome(m, false) : m->progress.terminated ? fmi2Discard : fmi2OK;
}

static fmi2Status not_provided(Instance *m, const char *function) {
    return outcome(m, m && fail(m, "%s is not provided, as the model description says", function));
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference numbers[], size_t count,
                                       const fmi2Integer orders[], const fmi2Real values[]) {
    (void)numbers, (void)orders, (void)values;
    return c && count == 0 ? fmi2OK : not_provided(c, __func__);
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference numbers[], size_t count,
                                        const fmi2Integer orders[], fmi2Real values[]) {
    (void)numbers, (void)orders, (void)values;
    return c && count == 0 ? fmi2OK : not_provided(c, __func__);
}

fmi2Status fmi2CancelStep(fmi2Component c) {
    return not_provided(c, __func__);
}

/* For a status that it does not have, the standard has a slave return fmi2Discard. */
fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || !value || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Instance *)c)->values[SLOT_TIME];
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (!c || !value || kind != fmi2Terminated) return fmi2Discard;
    *value = ((Instance *)c)->progress.terminated;
    return fmi2OK;
}

fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}

fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}
