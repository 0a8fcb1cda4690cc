/* What the integration remembers from step to step. It is part of an instance's saved state. */

typedef enum { METHOD_RODAS, METHOD_EXPLICIT, METHOD_BDF, METHOD_COUNT } Method;

enum { MOST_ORDER = 5, DIFFERENCE_VECTORS = MOST_ORDER + 2 };

typedef struct {
    double work;        /* of the whole run, in arithmetic operations */
    double steps[METHOD_COUNT]; /* that were accepted */
    double mean_step;   /* of the last few */
    double stable_step; /* the longest for the explicit method */
    double stint, next_review;                              /* in steps since the method took over */
    double waits[METHOD_COUNT], barred_until[METHOD_COUNT]; /* see change_method */
    double kept_start, reach; /* a step that has passed a communication point, and that holds until its end */
    double quiet_rows, last_quiet_rows; /* communication steps since the last change from outside, and before it */
    double rows_to_wait, row_wait; /* for so many communication steps none may pass one; and the last such wait */
    double nodes[DIFFERENCE_VECTORS]; /* of the polynomial, the latest first */
    double weight;                    /* with which BDF has factorised the matrix, or 0 */
    int32_t method;
    int32_t degree, order;    /* of the polynomial, and of BDF's next step */
    int32_t steps_alike;      /* since BDF has changed its order or step size */
    int32_t smooth_steps;     /* since the last event or change from outside, as far as that matters */
    int32_t known_indicators; /* 1 if their last values are, and 2 if their rates are too */
    int32_t is_undisturbed;   /* whether nothing has been changed from outside since the last communication step */
    int32_t low_order_wait;   /* steps with a slight error, until the explicit method tries its low order again */
} Solver;
