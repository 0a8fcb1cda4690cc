/* The standard library's time tables follow a run from event to event, and an optimiser asks for any time in any order.
 * So each look-up first takes the table back to before its start, and then on to the time that is asked for. */
#include <float.h>
#include <math.h>

/* The library's own header would clash with the declarations that the exporter makes, by a `const` here and there. */
double ModelicaStandardTables_CombiTimeTable_nextTimeEvent(void *table, double time);
double ModelicaStandardTables_CombiTimeTable_getValue(void *table, int column, double time, double next, double last);
double ModelicaStandardTables_CombiTimeTable_getDerValue(void *table, int column, double time, double next, double last, double rate);

static double next_event_from(void *table, double time) {
    ModelicaStandardTables_CombiTimeTable_nextTimeEvent(table, -INFINITY);
    return ModelicaStandardTables_CombiTimeTable_nextTimeEvent(table, time);
}

#define ModelicaStandardTables_CombiTimeTable_nextTimeEvent next_event_from
#define ModelicaStandardTables_CombiTimeTable_getValue(table, column, time, next, last)                                \
    ModelicaStandardTables_CombiTimeTable_getValue(table, column, time, next_event_from(table, time), -DBL_MAX)
#define ModelicaStandardTables_CombiTimeTable_getDerValue(table, column, time, next, last, rate)                       \
    ModelicaStandardTables_CombiTimeTable_getDerValue(table, column, time, next_event_from(table, time), -DBL_MAX, rate)
