/* Running a batch. Nothing else calls a kernel. One that runs seldom is not compiled, but interpreted here. */
#include "processor.h"

enum { MOST_REGISTERS = 2048 };
enum { DO_END, DO_ADD, DO_SUB, DO_MUL, DO_DIV, DO_NEG, DO_FABS, DO_SQRT, DO_LT, DO_LE, DO_EQ, DO_NE, DO_NOT, DO_AND, DO_OR,
       DO_IF, DO_POW, DO_ATAN2, DO_FUNCTION, DO_COPY, DO_LOAD, DO_CALL, DO_HISTORY, DO_PUT, DO_ASSIGN };

static double elementary(int function, double x) {
    switch (function) {
    case 0: return floor(x);
    case 1: return ceil(x);
    case 2: return exp(x);
    case 3: return log(x);
    case 4: return sin(x);
    case 5: return cos(x);
    case 6: return tan(x);
    case 7: return asin(x);
    case 8: return acos(x);
    case 9: return atan(x);
    case 10: return sinh(x);
    case 11: return cosh(x);
    default: return quick_tanh(x);
    }
}

/* An instruction is an operation, the register of its result, and two or more operands. Gives the end of `out`. */
static double *interpret_call(const int *at, double *r, double *values, const int *call, double *out) {
    for (;; at += 4) {
        switch (at[0]) {
        case DO_ADD: r[at[1]] = r[at[2]] + r[at[3]]; break;
        case DO_SUB: r[at[1]] = r[at[2]] - r[at[3]]; break;
        case DO_MUL: r[at[1]] = r[at[2]] * r[at[3]]; break;
        case DO_DIV: r[at[1]] = r[at[2]] / r[at[3]]; break;
        case DO_NEG: r[at[1]] = -r[at[2]]; break;
        case DO_FABS: r[at[1]] = fabs(r[at[2]]); break;
        case DO_SQRT: r[at[1]] = sqrt(r[at[2]]); break;
        case DO_LT: r[at[1]] = r[at[2]] < r[at[3]]; break;
        case DO_LE: r[at[1]] = r[at[2]] <= r[at[3]]; break;
        case DO_EQ: r[at[1]] = r[at[2]] == r[at[3]]; break;
        case DO_NE: r[at[1]] = r[at[2]] != r[at[3]]; break;
        case DO_NOT: r[at[1]] = 1 - r[at[2]]; break;
        case DO_AND: r[at[1]] = r[at[2]] * r[at[3]]; break;
        case DO_OR: r[at[1]] = r[at[2]] + r[at[3]] > 0; break;
        case DO_IF: r[at[1]] = r[at[r[at[2]] > 0 ? 3 : 4]], at++; break;
        case DO_POW: r[at[1]] = pow(r[at[2]], r[at[3]]); break;
        case DO_ATAN2: r[at[1]] = atan2(r[at[2]], r[at[3]]); break;
        case DO_FUNCTION: r[at[1]] = elementary(at[3], r[at[2]]); break;
        case DO_COPY: r[at[1]] = r[at[2]]; break;
        case DO_LOAD: r[at[1]] = values[call[at[2]]]; break;
        case DO_CALL:
            r[at[1]] = model.call_routine(values, at[3], at[4], at + 5, r + at[2]);
            for (at += 2; at[3] >= 0;) at++; /* past what it is derived by */
            break;
        case DO_HISTORY: r[at[1]] = read_history(values, at[3], at[4], r[at[2]], r[at[2] + 1]), at++; break;
        case DO_PUT: out[at[1]] = r[at[2]]; break;
        case DO_ASSIGN: values[call[at[1]]] = r[at[2]]; break;
        default: return at[1] > 0 ? out + at[1] : out;
        }
    }
}

/* The code starts with how many arguments and numbers fill the first registers, and which arguments those are. */
static void interpret(const Batch *batch, double *values, double *out) {
    const Kernel *kernel = batch->kernel;
    const int argument_count = kernel->code[0], number_count = kernel->code[1], *arguments = kernel->code + 2;
    const int *call = batch->calls;
    double registers[MOST_REGISTERS];
    for (int k = 0; k < number_count; k++) registers[argument_count + k] = kernel->numbers[k];
    for (int i = 0; i < batch->count; i++, call += kernel->arity + 1) {
        for (int k = 0; k < argument_count; k++) registers[k] = values[call[arguments[k]]];
        out = interpret_call(arguments + argument_count, registers, values, call, out);
    }
}

static inline void run_batch(const Batch *batch, double *values, double *out) {
    KernelFunction *run = batch->vectorised && has_lanes ? batch->vectorised : batch->kernel->run;
    if (run) run(values, batch->calls, batch->count, out);
    else interpret(batch, values, out);
}
