/* The Python face of the kernels. compiled.py, the only caller, checks dtypes and shapes. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "pivoting.h"
#include "sparse_gram.h"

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

static PyObject *py_minimise(PyObject *self, PyObject *args) {
    Py_buffer hessian, pieces, x, gradient;
    double goal, jitter, most_work;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "y*y*w*w*dddO", &hessian, &pieces, &x, &gradient, &goal, &jitter, &most_work, &check))
        return NULL;
    const index_t n = x.len / (index_t)sizeof(double);
    const double *p = pieces.buf;
    Budget budget = begin_kernel(check, most_work);
    Model model = {n, hessian.buf, p, p + n, p + 2 * n, p + 3 * n, p + 4 * n, p + 5 * n,
                   x.buf, gradient.buf, goal, jitter, &budget, 0, 0};
    const int outcome = minimise_model(&model);
    if (!end_kernel(&budget, (Py_buffer *[]){&hessian, &pieces, &x, &gradient, NULL})) return NULL;
    if (outcome < 0) return PyErr_NoMemory();
    return Py_BuildValue("inn", outcome, (Py_ssize_t)model.sweeps, (Py_ssize_t)model.pivots);
}

static PyObject *py_sparse_gram(PyObject *self, PyObject *args) {
    Py_buffer starts, columns, values, weights, gram;
    Py_ssize_t n;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "y*y*y*y*nw*O", &starts, &columns, &values, &weights, &n, &gram, &check)) return NULL;
    Budget budget = begin_kernel(check, INFINITY);
    sparse_gram(weights.len / (index_t)sizeof(double), starts.buf, columns.buf, values.buf, weights.buf, n, gram.buf, &budget);
    if (!end_kernel(&budget, (Py_buffer *[]){&starts, &columns, &values, &weights, &gram, NULL})) return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"minimise", py_minimise, METH_VARARGS, NULL},
    {"sparse_gram", py_sparse_gram, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&module); }
