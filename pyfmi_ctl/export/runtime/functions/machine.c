/* Calling compiled functions. A result is kept for as long as its arguments may come again. */
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>

#include "ModelicaUtilities.h"
#include "machine.h"

enum { CHUNK_SIZE = 1 << 16, DEEPEST_CALL = 1000, MOST_ORDER = 3 };
enum { PUT = -2, TAKE = -3, STAGED_AT_ONCE = 8 }; /* see flattening/staging.py */
static const long MOST_ROUNDS = 10000000;
static const size_t MOST_MEMORY = (size_t)1 << 30;

struct Chunk {
    Chunk *below;
    size_t size;
    double data[];
};

/* For each entry: whether it is filled, what it is derived by, the inputs, and then the outputs. */
typedef struct Memo {
    double *entries, *last;
    int has_warned;
    double *staged;        /* inputs that have come a few at a time */
    const double *outputs; /* of the last call, until other inputs are staged */
} Memo;

#ifdef _MSC_VER
static __declspec(thread) Machine *running;
#else
static __thread Machine *running;
#endif

/* A few multiplications take a tenth of pow's time. */
double quick_pow(double x, double n) {
    if (!(fabs(n) <= 8) || n != (int)n) return n == 0.5 && x > 0 ? sqrt(x) : pow(x, n);
    double power = 1;
    for (int rest = abs((int)n); rest > 0; rest /= 2, x *= x) power *= rest % 2 ? x : 1;
    return n < 0 ? 1 / power : power;
}

void *take(Machine *m, Arena *arena, size_t count, size_t size) {
    if (count > MOST_MEMORY / size) raise_error(m, "an array is too large");
    const size_t cells = (count * size + sizeof(double) - 1) / sizeof(double);
    if (!arena->chunk || arena->used + cells > arena->chunk->size) {
        Chunk *chunk = m->spare;
        if (chunk && cells <= CHUNK_SIZE) {
            m->spare = chunk->below;
        } else {
            const size_t length = cells > CHUNK_SIZE ? cells : CHUNK_SIZE;
            chunk = m->allocated < MOST_MEMORY ? malloc(sizeof(Chunk) + length * sizeof(double)) : NULL;
            if (!chunk) raise_error(m, "there is no memory left for its arrays");
            chunk->size = length;
            m->allocated += length * sizeof(double);
        }
        chunk->below = arena->chunk;
        *arena = (Arena){chunk, 0};
    }
    arena->used += cells;
    return arena->chunk->data + arena->used - cells;
}

void give_back(Machine *m, Arena *arena, Arena mark) {
    while (arena->chunk != mark.chunk) {
        Chunk *chunk = arena->chunk;
        arena->chunk = chunk->below;
        if (chunk->size == CHUNK_SIZE) {
            chunk->below = m->spare;
            m->spare = chunk;
        } else {
            m->allocated -= chunk->size * sizeof(double);
            free(chunk);
        }
    }
    *arena = mark;
}

static Text text_from(Machine *m, const char *format, va_list arguments) {
    va_list again;
    va_copy(again, arguments);
    const int length = vsnprintf(NULL, 0, format, again);
    va_end(again);
    char *text = take(m, &m->variables, length > 0 ? (size_t)length + 1 : 1, 1);
    text[0] = 0;
    if (length > 0) vsnprintf(text, (size_t)length + 1, format, arguments);
    return text;
}

Text text_of(Machine *m, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    const Text text = text_from(m, format, arguments);
    va_end(arguments);
    return text;
}

void raise_error(Machine *m, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(m->host.failure, sizeof m->host.failure, format, arguments);
    va_end(arguments);
    longjmp(m->escape, 1);
}

void tell(Machine *m, Text message) {
    m->host.warn(m->host.instance, message);
}

/* A solver's trial may go where the solution does not, so a warning waits until the assertions are checked. */
void warn_later(Machine *m, Text message, Text place) {
    if (!m->warning) m->warning = text_of(m, "%s (%s)", message, place);
}

void enter_function(Machine *m, Text name) {
    if (++m->depth > DEEPEST_CALL) raise_error(m, "the recursion of %s goes deeper than %d calls", name, DEEPEST_CALL);
}

void count_round(Machine *m, Text place) {
    if (++m->rounds > MOST_ROUNDS) raise_error(m, "the loop has not ended in %ld rounds (%s)", MOST_ROUNDS, place);
}

Text resource_path(Machine *m, Text name) {
    if (!m->host.resources) raise_error(m, "it needs the file %s, but the FMU was not told where its resources are", name);
    return text_of(m, "%s/%s", m->host.resources, name);
}

void enter_external(Machine *m, Text place) {
    running = m;
    m->place = place;
}

/* The handle of an object that a routine has made is the routine's number plus one, the same in every instance. */
double keep_object(Machine *m, void *object) {
    m->objects[routine_count] = object;
    return routine_count + 1;
}

void *object_of(Machine *m, double handle) {
    if (!(handle >= 1 && handle <= routine_count + 1)) raise_error(m, "its external object could not be made");
    return m->objects[(int)handle - 1];
}

static void clear(Machine *m) {
    give_back(m, &m->temporaries, (Arena){NULL, 0});
    give_back(m, &m->variables, (Arena){NULL, 0});
    m->rounds = m->depth = m->order = 0;
    m->warning = NULL;
}

static void destroy_object(Machine *m, int number) {
    if (!m->objects[number]) return;
    if (!setjmp(m->escape)) routines[number].destroy(m, number + 1);
    m->objects[number] = NULL;
}

/* An object that is made anew has its old handle, so results that came of the old one would be found again. */
static void forget_results(Machine *m) {
    for (int number = 0; number < routine_count; number++) {
        if (routines[number].destroy || routines[number].is_impure) continue;
        free(m->memos[number].entries);
        m->memos[number].entries = m->memos[number].last = NULL;
        m->memos[number].outputs = NULL;
    }
}

static int attempt(Machine *m, const Routine *routine, const double *inputs, const int *by, double *outputs) {
    clear(m);
    if (setjmp(m->escape)) return 0;
    if (by[0] < 0 && routine->run) routine->run(m, inputs, outputs);
    else routine->derive(m, inputs, by, outputs);
    return 1;
}

static uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static double *entry_for(Machine *m, int number, double key, const double *inputs) {
    const Routine *routine = &routines[number];
    const size_t width = 3 + (size_t)routine->input_count + routine->output_count * (routine->groups ? DIRECTIONS : 1);
    Memo *memo = &m->memos[number];
    uint64_t hash = bits_of(key) >> 32, factor = 0x9e3779b97f4a7c15u;
    for (int i = 0; i < routine->input_count; i++, factor += 0x632be59bd9b4e01au) /* no term waits for the one before */
        hash += (bits_of(inputs[i]) ^ bits_of(inputs[i]) >> 32) * factor;
    hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15u;
    if (!memo->entries && !(memo->entries = calloc((size_t)routine->memo_size * width, sizeof(double)))) return NULL;
    return memo->entries + ((hash >> 32) * (uint64_t)routine->memo_size >> 32) * width;
}

static int holds(const double *entry, double key, const double *inputs, int count) {
    if (entry[0] == 0 || entry[1] != key) return 0;
    for (int i = 0; i < count; i++) {
        if (bits_of(entry[3 + i]) != bits_of(inputs[i])) return 0;
    }
    return 1;
}

/* The output -1 tells whether the call fails. */
static double call(Machine *m, double time, int number, int output, const int by[], const double *inputs) {
    const Routine *routine = &routines[number];
    double key = 0;
    if (routine->is_impure && by[0] >= 0) return 0;
    if (routine->groups && by[0] >= 0) {
        const int input = by[0];
        by = routine->groups[input];
        for (int k = 0; by[k] != input; k++) output += routine->output_count;
    }
    for (int k = 0; k < MOST_ORDER && by[k] >= 0; k++) key = key * (routine->input_count + 1) + by[k] + 1;
    if (routine->is_impure) key = time; /* it runs once at an instant, for all its outputs */

    /* A kernel asks for a function's outputs and derivatives one after the other. */
    double *entry = m->memos[number].last;
    int is_known = entry && holds(entry, key, inputs, routine->input_count);
    if (!is_known) {
        entry = m->memos[number].last = entry_for(m, number, key, inputs);
        is_known = entry && holds(entry, key, inputs, routine->input_count);
    }
    if (!entry) return output < 0 ? 1 : NAN;
    double *outputs = entry + 3 + routine->input_count;
    const int must_warn = output < 0 && entry[2] != 0 && !m->memos[number].has_warned;
    if (must_warn || !is_known) {
        entry[0] = 0;
        if (routine->destroy && m->objects[number]) forget_results(m);
        if (routine->destroy) destroy_object(m, number);
        if (!attempt(m, routine, inputs, by, outputs)) return output < 0 ? 1 : NAN;
        if (routine->destroy) {
            m->objects[number] = m->objects[routine_count];
            outputs[0] = number + 1;
        }
        entry[0] = 1, entry[1] = key, entry[2] = m->warning != NULL;
        memcpy(entry + 3, inputs, (size_t)routine->input_count * sizeof(double));
        if (output < 0 && m->warning && !m->memos[number].has_warned++) tell(m, m->warning);
    }
    m->memos[number].outputs = outputs;
    return output < 0 ? 0 : outputs[output];
}

static void stage(Memo *memo, int count, int first, const double *inputs) {
    if (!memo->staged) memo->staged = calloc((size_t)count + STAGED_AT_ONCE, sizeof(double));
    if (memo->staged) memcpy(memo->staged + first, inputs, STAGED_AT_ONCE * sizeof(double));
    memo->outputs = NULL;
}

/* `arguments` start with whether the call is made at all. Then come the inputs; or for PUT and TAKE, the step before
 * and the number of an input or output. */
double call_routine(double *values, int number, int output, const int by[], const double arguments[]) {
    Machine *m = (Machine *)host_of(values);
    Memo *memo = &m->memos[number];
    const int is_staged = output == TAKE;
    if (is_staged) output = (int)arguments[2];
    if (arguments[0] == 0) return output < 0 ? 0 : NAN;
    if (output == PUT) {
        stage(memo, routines[number].input_count, (int)arguments[2], arguments + 3);
        return 0;
    }
    if (is_staged && !memo->staged) return output < 0 ? 1 : NAN;
    if (is_staged && output >= 0 && memo->outputs) return memo->outputs[output];
    return call(m, values[SLOT_TIME], number, output, by, is_staged ? memo->staged : arguments + 1);
}

void free_machine(Host *host) {
    Machine *m = (Machine *)host;
    if (!m) return;
    for (int number = routine_count - 1; m->memos && m->objects && number >= 0; number--) {
        if (routines[number].destroy) destroy_object(m, number);
        free(m->memos[number].entries);
        free(m->memos[number].staged);
    }
    clear(m);
    for (Chunk *chunk; (chunk = m->spare); free(chunk)) m->spare = chunk->below;
    free(m->memos);
    free(m->objects);
    free(m);
}

Host *create_machine(void) {
    Machine *m = calloc(1, sizeof *m);
    if (!m) return NULL;
    m->memos = calloc((size_t)routine_count, sizeof *m->memos);
    m->objects = calloc((size_t)routine_count + 1, sizeof *m->objects);
    if (m->memos && m->objects) return &m->host;
    free_machine(&m->host);
    return NULL;
}

/* What external C may call (section 12.9.6 of the Modelica specification). */

void ModelicaVFormatError(const char *format, va_list arguments) {
    char cause[FAILURE_SIZE];
    vsnprintf(cause, sizeof cause, format, arguments);
    for (size_t end = strlen(cause); end > 0 && cause[end - 1] == '\n'; end--) cause[end - 1] = 0;
    raise_error(running, "%s (%s)", cause, running->place);
    abort();
}

void ModelicaVFormatWarning(const char *format, va_list arguments) {
    tell(running, text_from(running, format, arguments));
}

/* The standard library tells in this way of each file that it opens, which is no cause for a warning. */
void ModelicaVFormatMessage(const char *format, va_list arguments) {
    if (strncmp(format, "... loading", 11) != 0) ModelicaVFormatWarning(format, arguments);
}

#define WITH_FORMAT(kind)                                                                                              \
    void ModelicaFormat##kind(const char *format, ...) {                                                               \
        va_list arguments;                                                                                             \
        va_start(arguments, format);                                                                                   \
        ModelicaVFormat##kind(format, arguments);                                                                      \
        va_end(arguments);                                                                                             \
    }                                                                                                                  \
    void Modelica##kind(const char *text) {                                                                            \
        ModelicaFormat##kind("%s", text);                                                                              \
    }

WITH_FORMAT(Error)
WITH_FORMAT(Warning)
WITH_FORMAT(Message)

char *ModelicaAllocateString(size_t length) {
    return memset(take(running, &running->variables, length + 1, 1), 0, length + 1);
}

char *ModelicaAllocateStringWithErrorReturn(size_t length) {
    return length < MOST_MEMORY / 2 && running->allocated < MOST_MEMORY / 2 ? ModelicaAllocateString(length) : NULL;
}

char *ModelicaDuplicateString(const char *text) {
    return strcpy(ModelicaAllocateString(strlen(text)), text);
}

char *ModelicaDuplicateStringWithErrorReturn(const char *text) {
    char *copy = ModelicaAllocateStringWithErrorReturn(strlen(text));
    return copy ? strcpy(copy, text) : NULL;
}
