/* Running a batch. Nothing else calls a kernel. */

static inline void run_batch(const Batch *batch, double *values, double *out) {
    batch->kernel->run(values, batch->calls, batch->count, out);
}
