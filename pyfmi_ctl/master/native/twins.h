/* The twins of the laws in Python: the PID, the blocks and the sensor blocks.
 *
 * A twin works on the same memory as its law, with the same operations in the same order, so either can take any
 * sample. Whatever is rare, such as an error or a signal that is yet to be evaluated, it declines: it changes nothing
 * and returns false, and Python takes that sample. */

/* As in LAWS and Use of twins.py. */
enum { PID, SUM, SELECT, RATIO, FIRST_ORDER, RATE_LIMIT, SPLIT_RANGE, NOISE, DEAD_TIME, HOLD };
enum { WRITES_ROW = 1, KEEPS_STATE = 2 };

typedef struct Twin Twin;

/* As Path in control_scheme.py. `to` is null if that block has no twin. */
typedef struct {
    const Twin *to;
    size_t place;
    double factor, offset;
    bool may_follow;
} Path;

typedef struct {
    const Path *paths;
    size_t count;
} Reader;

struct Twin {
    size_t law;
    void *state;
    const double *row; /* the time first */
    const int64_t *slots; /* of the inputs */
    size_t input_count, output_count, record_count;
    double *outputs, *records;
    const Reader *readers; /* one for each output */
};

/* As Readback in function_block.py, where ACTS is None. */
typedef struct {
    enum { ACTS, HELD, OPEN, KNOWN_TO_PYTHON } kind;
    double value;
} Readback;

static Readback pid_readback(const Twin *twin);
static Readback block_readback(const Twin *twin, size_t place);

static double input(const Twin *twin, size_t place) {
    return twin->row[twin->slots[place]];
}

static double clipped(double value, double lower, double upper) {
    return value < lower ? lower : value > upper ? upper : value;
}

/* As Reader in control_scheme.py. */
static Readback read_back(const Reader *reader) {
    Readback found = {ACTS, 0};
    for (size_t i = 0; i < reader->count; i++) {
        const Path *path = &reader->paths[i];
        if (!path->to) return (Readback){KNOWN_TO_PYTHON, 0};
        const Readback held = path->to->law == PID ? pid_readback(path->to) : block_readback(path->to, path->place);
        if (held.kind == ACTS || held.kind == KNOWN_TO_PYTHON) return held;
        const bool is_open = held.kind == OPEN && path->may_follow;
        if (found.kind == ACTS || (found.kind == OPEN && !is_open))
            found = (Readback){is_open ? OPEN : HELD, (held.value - path->offset) / path->factor};
    }
    return found;
}
