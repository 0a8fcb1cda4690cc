/* The tables in which the exporter describes a model to the runtime.
 *
 * Every value of an instance is a double in one array, at a "slot". A kernel is a generated function for all
 * equations of one shape; a batch lists the slots that it is to be run on. */
#ifndef MODEL_H
#define MODEL_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#ifdef __clang__
#pragma STDC FP_CONTRACT OFF /* or results would depend on the processor */
#endif

/* all.c makes these static, so that several FMUs can be linked into one program. */
#ifndef SHARED
#define SHARED
#define SEPARATE_UNITS
#endif

/* The slots after the time tell the equations what the runtime is doing (see FlatModel in the exporter).
 * Then come the states, their derivatives, and the continuous inputs. */
enum { SLOT_TIME, SLOT_LIVE, SLOT_FIRING, SLOT_INITIAL, SLOT_TERMINAL, SLOT_HOMOTOPY, SLOT_STATES };

#define KERNEL(name) SHARED void name(double *v, const int *a, int count, double *out)

#include "lanes.h"

/* Away from 0 this is as accurate as tanh, and takes half its time. */
static inline double quick_tanh(double x) {
    if (!(fabs(x) > 0.55)) return tanh(x);
    const double size = fabs(x) < 20 ? 1 - 2 / (exp(2 * fabs(x)) + 1) : 1;
    return x < 0 ? -size : size;
}

typedef void KernelFunction(double *values, const int *calls, int count, double *out);

/* After an equation's own arguments come its invariants: slots with what parameters alone decide, or in a loop
 * with what its unknowns do not affect. */
typedef struct {
    int arity;
    int selected_count;  /* 0 for one that assigns an invariant */
    const int *selected; /* the argument that it assigns, or those that it differentiates by */
    KernelFunction *run; /* without it, batches.c interprets the code and the numbers */
    const int *code;
    const double *numbers;
} Kernel;

typedef struct {
    const Kernel *kernel;
    int count;
    const int *calls; /* for each call, the slots of the arguments and then the place in the source */
    KernelFunction *vectorised; /* for just these calls; may be NULL */
} Batch;

typedef struct {
    int count;
    int total; /* calls in all batches */
    const Batch *items;
} Batches;

/* Equations as a square sparse matrix, in the order of elimination. */
typedef struct {
    int id;
    int size;
    const int *unknowns; /* the slot of each column */
    const int *rows;     /* the row of each call in partials */
    Batches partials;
} System;

/* Newton's method moves the torn unknowns until the residuals vanish. There are as many of each. */
typedef struct Loop {
    const System *system;
    int linear;
    const int *torn; /* columns */
    const double *lower;
    const double *upper;
    const int *moving_limits; /* for each torn unknown the slots of a min and a max that parameters give, or 0 */
    Batches inner; /* assigns the other unknowns */
    Batches residuals;
    const int *rows; /* the row of each residual */
    const struct Loop *fallback;
    Batches relations; /* if any depends on the unknowns, the present values of all */
    const int *held;   /* the slot that keeps each */
} Loop;

typedef struct {
    Batches assignments;
    const Loop *loop; /* solved after the assignments; may be NULL */
} Stage;

typedef struct {
    int count;
    const Stage *stages;
} Program;

/* Equations that index reduction has differentiated, and that may turn singular for all that the exporter can tell. */
typedef struct {
    const System *system;
    int nonlinear;
    const double *lower; /* by column */
    const double *upper;
} Constraints;

/* A variable that pre() is taken of. */
typedef struct {
    int slot;
    int sign;
    int pre;
    int discrete;
} Memory;

/* A nominal value that parameters give. */
typedef struct {
    int slot;
    int source;
} MovingNominal;

/* The operands are the positions of earlier instructions, or `a` is a slot. */
typedef struct {
    int operation, a, b, c;
    double number;
} Instruction;

/* A formula of the time, whose changes of sign end a step. */
typedef struct {
    int is_indicator;
    int count;
    const Instruction *instructions;
} Guard;

enum { LEVEL_ERROR, LEVEL_WARNING, LEVEL_TERMINATE };

typedef struct {
    int level;
    int in_when;
    const char *const *texts; /* one more than there are values */
    Batches values;
} Assertion;

enum { TYPE_REAL, TYPE_INTEGER, TYPE_BOOLEAN, TYPE_STRING, TYPE_ENUMERATION };
enum { ACCESS_START = 1, ACCESS_INPUT = 2, ACCESS_STATE = 4, ACCESS_TUNABLE = 16,
       ACCESS_FOLLOWS = 8 /* its stand-in, once the run has begun */ };

typedef struct {
    const char *name;
    int slot; /* for a string, its index in Model.strings */
    int sign;
    int type;
    int access;
} Reference;

typedef struct {
    int slot, sign;
} SignedSlot;

/* A signal whose past is kept: by delay(), or with a profile by spatialDistribution(). */
typedef struct {
    SignedSlot input, output;
    SignedSlot time, longest;       /* of delay() */
    SignedSlot position, direction; /* of spatialDistribution() */
    int profile_count;
    const SignedSlot *profile; /* each initial point, followed by its value */
    int place;
} Delay;

/* A pointer to the histories stands two places before the values. */
SHARED double read_history(const double *values, int number, int order, double at, double detail);

enum { FAILURE_SIZE = 1024 };

/* What compiled functions know of their instance. A pointer to it stands just before the values. */
typedef struct {
    void *instance;
    void (*warn)(void *instance, const char *text);
    char *resources;            /* the folder, or NULL */
    char failure[FAILURE_SIZE]; /* why a function has failed since the values last changed */
} Host;

static inline Host *host_of(const double *values) {
    Host *host;
    memcpy(&host, values - 1, sizeof host);
    return host;
}

/* See functions/machine.c, which only a model with compiled functions has. */
Host *create_machine(void);
void free_machine(Host *host);
double call_routine(double *values, int number, int output, const int by[], const double arguments[]);

typedef struct {
    const char *guid;
    int slot_count;
    int state_count;
    int input_count;
    const char *has_nominal; /* by state */
    const double *start_values;
    const double *nominals;
    int moving_nominal_count;
    const MovingNominal *moving_nominals;
    const char *const *names;
    const char *is_variable; /* whether a slot is worth showing in a message */
    const char *const *places;
    int reference_count;
    const Reference *references;
    const char *const *strings;
    double tolerance;

    Program preparation; /* dependent parameters and start values */
    Program tuning;      /* the parameters that follow from tunable ones */
    Program initial;
    Program dynamics;   /* what the derivatives need */
    Program remainder;  /* all other variables */
    Batches latch;      /* stores the relations' present values */
    Batches indicators;    /* positive while the held values are right */
    int memoryless_indicators; /* so many come first that no when-clause or pre() reacts to */
    Batches instants;   /* times at which a relation changes */
    int guard_count;
    const Guard *guards;
    Batches violations; /* one for each assertion */
    int violation_batches_in_run; /* the others read only parameters */
    const Assertion *assertions;
    Batches resets; /* what reinit makes of the states in reset_slots */
    const int *reset_slots;
    int memory_count;
    const Memory *memories;
    int most_relations; /* in one loop */
    int uses_homotopy;
    int uses_terminal;
    int delay_count;
    const Delay *delays;
    int constraint_count;
    const Constraints *constraints;

    int system_count;
    const System *integration;
    const System *sensitivity;
    const System *initial_sensitivity;
    double dynamics_cost, partials_cost; /* of one run, and of the integration's partials: about so many operations */

    Host *(*create_host)(void); /* all NULL without compiled functions */
    void (*free_host)(Host *);
    double (*call_routine)(double *values, int number, int output, const int by[], const double arguments[]);
} Model;

#ifdef SEPARATE_UNITS
extern const Model model;
#endif

#endif
