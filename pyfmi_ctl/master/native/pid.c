/* The twin of control/pid_run.py, and of the plain law in PID.step. Python takes the first sample. */

enum { INITIALISING = -1, MANUAL, AUTO, CASCADE };
enum { NO_PLACE = -1, NO_READER = -2 };
enum { SAMPLES_AHEAD = 1024 };

/* As Window in core/following.py. */
typedef struct {
    double first, dt, closeness, earliest;
    double values[SAMPLES_AHEAD];
} Window;

/* A setting comes from a port, or else from a signal, which has no window if it is the user's function. */
typedef struct {
    int64_t place;
    const Window *window;
} SettingReader;

typedef struct {
    double integral, output, wanted, derivative, change, feedforward_input, previous, setpoint, replaced;
    int32_t mode;
    bool is_plain;
} PidState;

typedef struct {
    double dt, first, gain, integral_share, tracking_share, derivative_decay, derivative_gain;
    bool has_twin, has_started, is_remote, is_relative, is_slave, has_own_setpoint, tracks_setpoint, manual_lapses;
    double lower, upper;
    double setpoint_weight, derivative_weight, feedforward_gain;
    int64_t feedforward_place, reset_place;
    const Window *setpoint_at;
    SettingReader mode_at, manual_at;
} PidSettings;

/* As SharedPidRun in control/pid_twin.py. */
typedef struct {
    PidState state;
    PidSettings settings;
} PidRun;

static bool signal_at(const Window *window, double t, double *value) {
    if (!window) return false;
    const double place = window->dt == 0 ? 0 : (t - window->first) / window->dt;
    if (!(place > -0.5 && place < SAMPLES_AHEAD - 1 + 0.25)) return false;
    const int k = (int)(place + 0.5);
    *value = window->values[k];
    return window->dt == 0 || fabs(t - (window->first + window->dt * k)) <= window->closeness * fabs(t);
}

static bool read_setting(const Twin *twin, const SettingReader *reader, double *value) {
    if (reader->place < 0) return signal_at(reader->window, twin->row[0], value);
    *value = input(twin, (size_t)reader->place);
    return true;
}

static bool local_setpoint(const Twin *twin, const PidSettings *p, double *value) {
    if (!signal_at(p->setpoint_at, twin->row[0], value)) return false;
    if (p->is_relative) *value *= p->first;
    return true;
}

static double error_action(const PidState *s, const PidSettings *p) {
    return p->gain * (s->setpoint - s->previous);
}

static double proportional_action(const PidState *s, const PidSettings *p) {
    return error_action(s, p) + p->gain * (p->setpoint_weight - 1) * (s->setpoint - p->first);
}

static double feedforward(const PidState *s, const PidSettings *p) {
    return p->feedforward_gain * s->feedforward_input;
}

static bool step_plainly(const Twin *twin, PidState *s, const PidSettings *p) {
    const double measured = input(twin, 0);
    if (p->is_remote) s->setpoint = input(twin, 1);
    else if (!local_setpoint(twin, p, &s->setpoint)) return false;
    const double proportional = p->gain * (s->setpoint - measured);
    s->change = measured - s->previous;
    s->derivative = p->derivative_decay * s->derivative - p->derivative_gain * s->change;
    s->previous = measured;
    const double wanted = proportional + s->integral + s->derivative;
    s->output = clipped(wanted, p->lower, p->upper);
    if (wanted < p->lower || wanted > p->upper)
        s->integral += p->tracking_share * (s->output - wanted) + p->tracking_share * proportional;
    else s->integral += p->integral_share * proportional;
    return true;
}

static bool target_mode(const Twin *twin, const PidSettings *p, int *mode) {
    double number = p->is_remote ? CASCADE : AUTO;
    if (p->mode_at.place != NO_READER && !read_setting(twin, &p->mode_at, &number)) return false;
    if (!(number == MANUAL || number == AUTO || (number == CASCADE && p->is_remote))) return false;
    *mode = (int)number;
    return true;
}

static void reset_to(PidState *s, const PidSettings *p, double acting) {
    const double unused_share = s->output == s->wanted ? p->tracking_share - p->integral_share : 0.0;
    s->integral += p->tracking_share * (acting - s->output) + unused_share * error_action(s, p);
}

static double working_setpoint(const Twin *twin, PidState *s, const PidSettings *p, int mode, double local) {
    if (mode == CASCADE) {
        s->replaced = p->tracks_setpoint || !p->has_own_setpoint ? local : NAN;
        return input(twin, 1);
    }
    if (mode < AUTO && p->tracks_setpoint) {
        s->replaced = local;
        return input(twin, 0);
    }
    if (local == s->replaced) return s->setpoint;
    s->replaced = NAN;
    return local;
}

static bool step_in_full(const Twin *twin, PidState *s, const PidSettings *p) {
    const double measured = input(twin, 0);
    if (p->feedforward_place != NO_PLACE) s->feedforward_input = input(twin, (size_t)p->feedforward_place);
    const Readback held = read_back(twin->readers);
    int mode = INITIALISING;
    double local;
    if (held.kind == KNOWN_TO_PYTHON || (held.kind != OPEN && !target_mode(twin, p, &mode))) return false;
    if ((p->manual_lapses && s->mode == MANUAL && mode != MANUAL) || !local_setpoint(twin, p, &local)) return false;
    const bool goes_on = mode >= AUTO && mode == s->mode;
    if (goes_on && held.kind != ACTS) reset_to(s, p, held.value);
    else if (goes_on && p->reset_place != NO_PLACE) reset_to(s, p, input(twin, (size_t)p->reset_place));
    const double setpoint = working_setpoint(twin, s, p, mode, local);
    s->change = measured - s->previous - goes_on * p->derivative_weight * (setpoint - s->setpoint);
    s->derivative = p->derivative_decay * s->derivative - p->derivative_gain * s->change;
    s->previous = measured, s->setpoint = setpoint, s->mode = mode;
    if (goes_on) {
        s->wanted = proportional_action(s, p) + s->integral + s->derivative + feedforward(s, p);
        s->output = clipped(s->wanted, p->lower, p->upper);
    } else {
        double entered = held.kind == OPEN ? held.value : s->output;
        if (mode == MANUAL && p->manual_at.place != NO_READER && !read_setting(twin, &p->manual_at, &entered)) return false;
        s->wanted = s->output = clipped(entered, p->lower, p->upper);
        s->integral = s->output - (proportional_action(s, p) + s->derivative + feedforward(s, p));
    }
    if (mode >= AUTO) {
        const double share = s->output == s->wanted ? p->integral_share : p->tracking_share;
        s->integral += p->tracking_share * (s->output - s->wanted) + share * error_action(s, p);
    }
    s->is_plain = p->mode_at.place == NO_READER && twin->readers->count == 0 && !p->is_slave && p->setpoint_weight == 1 &&
                  p->derivative_weight == 0 && p->feedforward_place == NO_PLACE && p->reset_place == NO_PLACE;
    return true;
}

static bool sample_pid(const Twin *twin) {
    PidRun *run = twin->state;
    const PidSettings *p = &run->settings;
    PidState s = run->state;
    if (!p->has_twin || !p->has_started) return false;
    if (!(s.is_plain ? step_plainly(twin, &s, p) : step_in_full(twin, &s, p)) || !isfinite(s.output)) return false;
    run->state = s;
    twin->outputs[0] = s.output;
    twin->records[0] = s.setpoint;
    if (twin->record_count > 1) twin->records[1] = s.mode;
    return true;
}

static Readback pid_readback(const Twin *twin) {
    const PidRun *run = twin->state;
    const PidState *s = &run->state;
    if (!run->settings.has_twin) return (Readback){KNOWN_TO_PYTHON, 0};
    if (s->mode != CASCADE) return (Readback){OPEN, s->setpoint};
    const Readback held = read_back(twin->readers);
    if (held.kind == KNOWN_TO_PYTHON) return held;
    const double excess = s->wanted - (held.kind == ACTS ? s->output : held.value), gain = run->settings.gain;
    return excess != 0 && gain != 0 ? (Readback){HELD, s->setpoint - excess / gain} : (Readback){ACTS, 0};
}
