/* With LD_PRELOAD, this adds up the CPU time that all threads spend without Python's lock. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

double seconds_without_lock;
static __thread double released_at;

static double thread_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

void *PyEval_SaveThread(void) {
    static void *(*release)(void);
    if (!release) release = dlsym(RTLD_NEXT, "PyEval_SaveThread");
    released_at = thread_seconds();
    return release();
}

void PyEval_RestoreThread(void *state) {
    static void (*acquire)(void *);
    if (!acquire) acquire = dlsym(RTLD_NEXT, "PyEval_RestoreThread");
    acquire(state); /* The lock guards the sum. */
    if (released_at) seconds_without_lock += thread_seconds() - released_at;
    released_at = 0;
}
