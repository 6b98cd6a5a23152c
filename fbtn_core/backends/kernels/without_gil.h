/* Runs a kernel without the GIL, and still lets Python end it. */
#ifndef FBTN_WITHOUT_GIL_H
#define FBTN_WITHOUT_GIL_H

#include <Python.h>

#include "budget.h"

/* Runs Python's signal handlers and the caller's check. An exception from either ends the kernel. */
static int python_raises(Budget *budget) {
    PyEval_RestoreThread(budget->thread);
    PyObject *answer = PyErr_CheckSignals() < 0 ? NULL : PyObject_CallNoArgs(budget->caller);
    const int raised = answer == NULL;
    Py_XDECREF(answer);
    budget->thread = PyEval_SaveThread();
    return raised;
}

/* Lets other threads run until `end_kernel`. */
static Budget begin_kernel(PyObject *check, double most_work) {
    return (Budget){0, most_work, 0, python_raises, check, PyEval_SaveThread(), 0};
}

/* Releases the buffers, a list that ends in NULL. Returns whether the kernel ran to its end. */
static int end_kernel(Budget *budget, Py_buffer **buffers) {
    PyEval_RestoreThread(budget->thread);
    while (*buffers) PyBuffer_Release(*buffers++);
    return !budget->stopped;
}

#endif
