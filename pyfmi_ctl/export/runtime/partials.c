/* The partial derivatives of the model's equations, for pyfmi-ctl's own solvers. FMI gives only the Jacobian of the
 * states, which is dense where they share an algebraic variable, such as a pressure. The equations are still sparse. */

#if FMI_VERSION == 2
#define GET_PARTIALS FMI2_Export int fmi2FullName(fmi2PyfmiCtlGetPartials)
#else
#define GET_PARTIALS FMI3_Export int fmi3FullName(fmi3PyfmiCtlGetPartials)
#endif

/* Gives the slot and the sign of each Real variable in `numbers`, and returns the number of partial derivatives. If
 * there is `room` for them, each gets two `places` and two `values`: the slots of its equation's unknown and of the
 * variable that it is taken by, and then its value and that variable's magnitude. A cut delay has no equation.
 * Returns -1 if there are none at this point, which is no error of the instance. */
GET_PARTIALS(void *instance, const unsigned numbers[], size_t count, int slots[], int signs[], size_t room,
             int places[], double values[]) {
    Instance *m = instance;
    if (!m || !(m->progress.mode & (MODE_EVENT | MODE_CONTINUOUS))) return -1;
    for (size_t i = 0; i < count; i++) {
        const Reference *reference = find_reference(m, numbers[i], TYPE_REAL);
        if (!reference) return -1;
        slots[i] = reference->slot, signs[i] = reference->sign;
    }
    Matrix *matrix = matrix_of(m, model.sensitivity);
    if (!matrix) return -1;
    if (room < (size_t)matrix->entry_count) return matrix->entry_count;
    if (!evaluate_tried_point(m, VALID_ALL)) return -1;
    matrix_differentiate(matrix, m->values);
    int written = 0;
    for (int e = 0; e < matrix->entry_count; e++) {
        const int unknown = matrix->system->unknowns[matrix->entries[e].row], slot = matrix->entries[e].slot;
        if (cut_delay_at(m, unknown) >= 0) continue;
        *places++ = unknown, *places++ = slot;
        *values++ = matrix->partials[e], *values++ = fmin(magnitude(m->values, slot), LARGEST_SCALE);
        written++;
    }
    return written;
}
