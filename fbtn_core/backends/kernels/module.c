/* The Python face of the kernels. compiled.py, the only caller, checks dtypes and shapes. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "pivoting.h"
#include "sparse_gram.h"

static PyObject *py_minimise(PyObject *self, PyObject *args) {
    Py_buffer hessian, pieces, x, gradient;
    double goal, jitter, most_work;
    int outcome;
    if (!PyArg_ParseTuple(args, "y*y*w*w*ddd", &hessian, &pieces, &x, &gradient, &goal, &jitter, &most_work)) return NULL;
    const index_t n = x.len / (index_t)sizeof(double);
    const double *p = pieces.buf;
    Model model = {n, hessian.buf, p, p + n, p + 2 * n, p + 3 * n, p + 4 * n, p + 5 * n,
                   x.buf, gradient.buf, goal, jitter, 0, most_work, 0, 0};
    Py_BEGIN_ALLOW_THREADS
    outcome = minimise_model(&model);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&hessian), PyBuffer_Release(&pieces), PyBuffer_Release(&x), PyBuffer_Release(&gradient);
    if (outcome < 0) return PyErr_NoMemory();
    return Py_BuildValue("inn", outcome, (Py_ssize_t)model.sweeps, (Py_ssize_t)model.pivots);
}

static PyObject *py_sparse_gram(PyObject *self, PyObject *args) {
    Py_buffer starts, columns, values, weights, gram;
    Py_ssize_t n;
    if (!PyArg_ParseTuple(args, "y*y*y*y*nw*", &starts, &columns, &values, &weights, &n, &gram)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    sparse_gram(weights.len / (index_t)sizeof(double), starts.buf, columns.buf, values.buf, weights.buf, n, gram.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&starts), PyBuffer_Release(&columns), PyBuffer_Release(&values);
    PyBuffer_Release(&weights), PyBuffer_Release(&gram);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"minimise", py_minimise, METH_VARARGS, NULL},
    {"sparse_gram", py_sparse_gram, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&module); }
