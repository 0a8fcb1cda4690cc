/* The step loop of loop.py once more, for speed. It executes the same lists of calls, and must give the same rows.
 *
 * It gets the interpreter's functions as pointers, so it needs no Python headers and suits any CPython. */
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

#include "twins.h"

#include "blocks.c"
#include "pid.c"
#include "sensors.c"

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

typedef void Object;

/* In the order of _INTERPRETER in kernel.py. */
typedef struct {
    Object *(*call)(Object *, Object **, size_t, Object *);
    Object *(*from_double)(double);
    double (*as_double)(Object *);
    long (*as_long)(Object *);
    Object *(*new_tuple)(ptrdiff_t);
    int (*set_item)(Object *, ptrdiff_t, Object *);
    Object *(*tuple_item)(Object *, ptrdiff_t);
    Object *(*list_item)(Object *, ptrdiff_t);
    ptrdiff_t (*tuple_size)(Object *), (*list_size)(Object *);
    Object *(*type_of)(Object *);
    void (*release)(Object *);
    Object *(*error)(void);
    void (*clear_error)(void);
    int (*check_signals)(void);
    void *(*leave)(void);
    void (*enter)(void *);
    Object *none, *tuple, *list, *give_way;
} Interpreter;

/* As in KINDS of kernel.py. Those from CALL on need the interpreter. */
enum { END, TRANSFER, COUNTED_TRANSFER, STEP, FLAGGED_STEP, /* calls of an FMU */
       COPY, WIDEN, NARROW, RECORD, FEED, DUPLICATE, PAUSE, TWIN, CALL, CONTROL, NOTE };
enum { QUICK_INSTANTS = 256 }; /* between two looks for Ctrl-C */
enum { WARNING = 1, RAISED = -1000, RAISED_BY_USER = -1001, FLAGGED = 1000, PAUSED = 1001 };

typedef struct {
    intptr_t kind;
    void *a[9];
} Operation;

typedef struct {
    int64_t target, origin;
    double factor, offset;
} Move;

/* As FORMS and Buffered in fmu/stepper.py, with the slot. */
enum { DOUBLE, INT, BOOLEAN_INT, BOOLEAN_BYTE };
typedef struct {
    int64_t slot, index;
    double factor, offset;
} Cell;

typedef struct {
    const Interpreter *python;
    double *row; /* the time first */
    size_t width;
    double *step;
    double *rows; /* for RECORD to fill */
    size_t recorded, capacity;
    Object *store_rows; /* which empties them */
    bool is_quick, keeps_lock; /* as in KernelExecutor */
    size_t count, instant;
    const double *times, *steps;
    const Operation *const *programs;
    const Operation *stopped_at;
    int status;
} Run;

static bool all_finite(const double *values, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (!isfinite(values[i])) return false;
    }
    return true;
}

/* From an FMU's buffer to the row. */
static void widen(double *row, const Cell *cell, size_t count, const void *buffer, size_t form) {
    for (; count > 0; count--, cell++) {
        if (form == DOUBLE) {
            const double value = ((const double *)buffer)[cell->index];
            row[cell->slot] = cell->factor == 1 && cell->offset == 0 ? value : cell->factor * value + cell->offset;
        } else {
            const int value = form == BOOLEAN_BYTE ? ((const char *)buffer)[cell->index] : ((const int *)buffer)[cell->index];
            row[cell->slot] = form == INT ? value : value != 0;
        }
    }
}

/* The other way. False if a value does not fit. */
static bool narrow(const double *row, const Cell *cell, size_t count, void *buffer, size_t form) {
    for (; count > 0; count--, cell++) {
        const double value = row[cell->slot];
        if (form == DOUBLE) ((double *)buffer)[cell->index] = (value - cell->offset) / cell->factor;
        else if (form == BOOLEAN_BYTE) ((char *)buffer)[cell->index] = value != 0;
        else if (form == BOOLEAN_INT) ((int *)buffer)[cell->index] = value != 0;
        else if (value >= INT32_MIN && value <= INT32_MAX) ((int *)buffer)[cell->index] = (int)value;
        else return false;
    }
    return true;
}

static int perform_natively(Run *run, int kind, void *const *a) {
    switch (kind) {
    case TRANSFER: return ((int (*)(void *, void *, size_t, void *))a[0])(a[1], a[2], (size_t)a[3], a[4]);
    case COUNTED_TRANSFER:
        return ((int (*)(void *, void *, size_t, void *, size_t))a[0])(a[1], a[2], (size_t)a[3], a[4], (size_t)a[5]);
    case STEP: return ((int (*)(void *, double, double, int))a[0])(a[1], *(double *)a[2], *(double *)a[3], a[4] != NULL);
    case FLAGGED_STEP: {
        double *times = a[8]; /* as in Fmi3.stepping */
        const double step = *(double *)a[3], end = times[0] = *(double *)a[2] + step;
        const int status = ((int (*)(void *, double, double, bool, void *, void *, void *, void *))a[0])(
            a[1], *(double *)a[2], *(double *)a[3], a[4] != NULL, a[5], a[6], a[7], a[8]);
        if (!*(bool *)a[6] && fabs(times[0] - end) > times[1] * step) times[1] = fabs(times[0] - end) / step;
        return *(bool *)a[6] && status >= 0 && status <= WARNING ? FLAGGED : status;
    }
    case COPY:
        for (const Move *move = a[0], *end = move + (size_t)a[1]; move != end; move++)
            run->row[move->target] = move->factor * run->row[move->origin] + move->offset;
        return 0;
    case WIDEN: widen(run->row, a[0], (size_t)a[1], a[2], (size_t)a[3]); return 0;
    case NARROW: return narrow(run->row, a[0], (size_t)a[1], a[2], (size_t)a[3]) ? 0 : FLAGGED;
    case RECORD: memcpy(run->rows + run->recorded++ * run->width, run->row, run->width * sizeof(double)); return 0;
    case DUPLICATE: memcpy(a[0], a[1], (size_t)a[2]); return 0;
    case PAUSE: return PAUSED;
    default: { /* FEED */
        const double **next = a[0];
        const size_t count = (size_t)a[2];
        memcpy(a[1], *next, count * sizeof(double));
        *next += count;
        return all_finite(a[1], count) ? 0 : FLAGGED;
    }
    }
}

/* For TWIN: the twin, its use, and how many operations it saves. It returns that number, or 0 if it declines. */
static size_t try_twin(void *const *a) {
    const Twin *twin = a[0];
    const int use = (int)(intptr_t)a[1];
    const bool is_done = twin->law == PID ? sample_pid(twin) : twin->law < NOISE ? sample_block(twin, use) : sample_sensor(twin, use);
    return is_done ? (size_t)a[2] : 0;
}

/* False if it is anything but a tuple or a list of so many numbers. */
static bool unpack(const Interpreter *py, Object *sequence, double *values, size_t count) {
    Object *type = py->type_of(sequence);
    py->release(type);
    if (type != py->tuple && type != py->list) return false;
    if ((size_t)(type == py->tuple ? py->tuple_size : py->list_size)(sequence) != count) return false;
    for (size_t i = 0; i < count; i++) {
        Object *item = (type == py->tuple ? py->tuple_item : py->list_item)(sequence, (ptrdiff_t)i);
        values[i] = item ? py->as_double(item) : -1;
        if (values[i] == -1 && py->error()) {
            py->clear_error();
            return false;
        }
    }
    return true;
}

static Object *call_law(const Run *run, Object *law, const int64_t *slots, size_t count) {
    const Interpreter *py = run->python;
    Object *time = py->from_double(run->row[0]), *measured = py->new_tuple((ptrdiff_t)count);
    bool complete = time && measured;
    for (size_t i = 0; i < count && complete; i++) {
        Object *value = py->from_double(run->row[slots[i]]);
        complete = value && py->set_item(measured, (ptrdiff_t)i, value) == 0;
    }
    /* The flag PY_VECTORCALL_ARGUMENTS_OFFSET lets a bound method put its object before the arguments. */
    Object *arguments[] = {NULL, time, measured};
    Object *moves = complete ? py->call(law, arguments + 1, 2 | ~(SIZE_MAX >> 1), NULL) : NULL;
    py->release(time);
    py->release(measured);
    return moves;
}

/* For CONTROL and NOTE: the user's function, what stores anything unusual, where the values go, and their count. */
static int perform_in_python(Run *run, int kind, void *const *a) {
    const Interpreter *py = run->python;
    Object *result = kind == CONTROL ? call_law(run, a[0], a[4], (size_t)a[5]) : py->call(a[0], NULL, 0, NULL);
    if (!result) return kind == CALL ? RAISED : RAISED_BY_USER;
    int status = 0;
    if (kind == CALL) {
        status = result == py->none ? 0 : (int)py->as_long(result);
    } else if (!unpack(py, result, a[2], (size_t)a[3]) || (kind == CONTROL && !all_finite(a[2], (size_t)a[3]))) {
        Object *stored = py->call(a[1], &result, 1, NULL);
        status = stored ? 0 : RAISED;
        py->release(stored);
    }
    py->release(result);
    return status;
}

static void take_lock(const Interpreter *py, void **thread) {
    if (*thread) py->enter(*thread);
    *thread = NULL;
}

/* It is called with the interpreter's lock, and gives it up while FMUs work. After a pause it goes on from there. */
EXPORTED int execute(Run *run) {
    const Interpreter *py = run->python;
    void *thread = NULL;
    int status = 0;
    unsigned unwatched = 0; /* the instants since Python has had the chance to see a signal */
    time_t second = 0;
    bool has_settings = false; /* whether it has met the twin of a PID or a block */
    for (bool resumes = run->status == PAUSED; run->instant < run->count && status == 0; resumes = false) {
        /* Python code that runs in every instant lets other threads have their turn by itself. */
        const bool keeps_lock = run->keeps_lock && (unwatched == 0 || has_settings);
        unwatched += !resumes;
        run->row[0] = run->times[run->instant];
        *run->step = run->steps[run->instant];
        const Operation *one = resumes ? run->stopped_at + 1 : run->programs[run->instant];
        for (; one->kind != END; one++) {
            const int kind = (int)one->kind;
            if (kind >= CALL) {
                take_lock(py, &thread);
                if (kind == CONTROL) unwatched = 0;
                status = perform_in_python(run, kind, one->a);
            } else if (kind == TWIN) {
                /* Another thread may assign a setting, which a sample at the same time would undo. */
                if (((const Twin *)one->a[0])->law < NOISE) take_lock(py, &thread), has_settings = true;
                one += try_twin(one->a);
            } else if (kind == RECORD && run->recorded == run->capacity) {
                take_lock(py, &thread);
                status = perform_in_python(run, CALL, &run->store_rows);
                if (status == 0) perform_natively(run, kind, one->a);
            } else {
                if (kind <= FLAGGED_STEP && !thread && !keeps_lock) thread = py->leave();
                status = perform_natively(run, kind, one->a);
            }
            if (status == WARNING) status = 0;
            if (status != 0) break;
        }
        run->stopped_at = one;
        run->instant += status == 0;
        /* Quick instants may turn slow at any time. */
        if (status == 0 && unwatched > 0 && (!run->is_quick || unwatched == QUICK_INSTANTS || time(NULL) != second)) {
            take_lock(py, &thread);
            if (py->check_signals() != 0) status = RAISED;
            else if (has_settings && keeps_lock) status = perform_in_python(run, CALL, &py->give_way);
            unwatched = 1;
            second = time(NULL);
        }
    }
    take_lock(py, &thread);
    return run->status = status;
}
