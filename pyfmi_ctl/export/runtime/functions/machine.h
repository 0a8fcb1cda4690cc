/* What compiled Modelica functions run on: memory, strings, errors, and the results that they have given before. */
#ifndef MACHINE_H
#define MACHINE_H

#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

typedef const char *Text;

enum { DIRECTIONS = 3 }; /* of first derivatives, in one run of a function */

/* In an array a string stands as its address, which a double holds exactly. */
static inline double number_of_text(Text text) {
    return (double)(uintptr_t)text;
}

static inline Text text_of_number(double number) {
    return number > 0 ? (Text)(uintptr_t)number : "";
}

/* Memory that is given back all at once, down to a mark. */
typedef struct Chunk Chunk;
typedef struct {
    Chunk *chunk;
    size_t used;
} Arena;

typedef struct Machine {
    Host host; /* first, so that either pointer serves for the other */
    Arena temporaries, variables;
    Chunk *spare;
    size_t allocated;
    long rounds;
    int depth;
    int order; /* of the derivatives that the numbers carry now */
    Text place; /* of the external function that runs */
    Text warning;
    jmp_buf escape;
    struct Memo *memos;
    void **objects;
} Machine;

/* A function with the sizes of its arguments fixed. `derive` gives the outputs' derivative by the inputs in `by`.
 * With `groups`, it gives one after the other the first derivatives by each input in `by`.
 * Without `run`, it gives the values too, as it does for a function that calls one declared as der(f, x). */
typedef struct {
    void (*run)(Machine *, const double *inputs, double *outputs);
    void (*derive)(Machine *, const double *inputs, const int *by, double *outputs);
    int order; /* the highest that `derive` gives */
    const int (*groups)[DIRECTIONS + 1]; /* for each input, the `by` that it is in; may be NULL */
    int input_count, output_count;
    int memo_size;
    int is_impure;
    void (*destroy)(Machine *, double object); /* for the constructor of an external object */
} Routine;

extern const Routine routines[];
extern const int routine_count;

double quick_pow(double x, double n);
void *take(Machine *m, Arena *arena, size_t count, size_t size);
void give_back(Machine *m, Arena *arena, Arena mark);
#ifdef __GNUC__
__attribute__((noreturn, cold)) /* which lets thousands of checks compile three times as fast */
#endif
void raise_error(Machine *m, const char *format, ...);
void warn_later(Machine *m, Text message, Text place);
void tell(Machine *m, Text message);
void enter_function(Machine *m, Text name);
void count_round(Machine *m, Text place);
Text text_of(Machine *m, const char *format, ...);
Text resource_path(Machine *m, Text name);
void enter_external(Machine *m, Text place);
double keep_object(Machine *m, void *object);
void *object_of(Machine *m, double handle);

#endif
