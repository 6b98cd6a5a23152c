/* The Python face of the kernels. Their callers check dtypes and shapes. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "outputs.h"
#include "small_python.h"
#include "sparse.h"
#include "sweeps.h"
#include "without_gil.h"

/* An empty buffer stands for an absent array. */
static const void *optional(const Py_buffer *buffer) { return buffer->len ? buffer->buf : NULL; }

static index_t reals(const Py_buffer *buffer) { return buffer->len / (index_t)sizeof(double); }

static index_t integers(const Py_buffer *buffer) { return buffer->len / (index_t)sizeof(index_t); }

static PyObject *pivoting_report(int outcome, const Model *m) {
    if (outcome < 0) return PyErr_NoMemory();
    return Py_BuildValue("innnn", outcome, m->factor.size, m->sweeps, m->pivots, m->factorisations);
}

static PyObject *py_minimise(PyObject *self, PyObject *args) {
    Py_buffer hessian, table, x, gradient, members, factor;
    Py_ssize_t kept;
    double goal, jitter, most_work;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "y*y*w*w*dddOw*w*n", &hessian, &table, &x, &gradient, &goal, &jitter, &most_work, &check,
                          &members, &factor, &kept))
        return NULL;
    const index_t n = reals(&x);
    Budget budget = begin_kernel(check, most_work);
    Model model = {n, hessian.buf, pieces_of(table.buf, n), x.buf, gradient.buf, goal, jitter, &budget,
                   members.buf, {factor.buf, kept, integers(&members)}};
    const int outcome = minimise_model(&model);
    if (!end_kernel(&budget, (Py_buffer *[]){&hessian, &table, &x, &gradient, &members, &factor, NULL})) return NULL;
    return pivoting_report(outcome, &model);
}

static PyObject *py_minimise_outputs(PyObject *self, PyObject *args) {
    Py_buffer hessian, table, x, gradient, column, scale, starts;
    Py_ssize_t order;
    double goal, jitter, most_work;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "y*y*w*w*dddOny*y*y*", &hessian, &table, &x, &gradient, &goal, &jitter, &most_work, &check,
                          &order, &column, &scale, &starts))
        return NULL;
    Budget budget = begin_kernel(check, most_work);
    Model model = {reals(&x), hessian.buf, {0}, x.buf, gradient.buf, goal, jitter, &budget};
    const int outcome = minimise_outputs(&model, table.buf, order, column.buf, scale.buf, starts.buf, integers(&starts) - 1);
    if (!end_kernel(&budget, (Py_buffer *[]){&hessian, &table, &x, &gradient, &column, &scale, &starts, NULL})) return NULL;
    return pivoting_report(outcome, &model);
}

static PyObject *py_sweep(PyObject *self, PyObject *args) {
    Py_buffer values, indices, starts, column, output, scale, weights, coupling, border, table, blocks, norms, origin, slope, x;
    Py_ssize_t rows, outputs;
    int is_square;
    double goal, most_work;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "nnpy*y*y*y*y*y*y*y*y*y*y*y*y*y*w*ddO", &rows, &outputs, &is_square, &values, &indices,
                          &starts, &column, &output, &scale, &weights, &coupling, &border, &table, &blocks, &norms,
                          &origin, &slope, &x, &goal, &most_work, &check))
        return NULL;
    const index_t n = reals(&x);
    const Columns hessian = {rows, outputs, is_square, values.buf, starts.len ? indices.buf : NULL, starts.buf,
                             column.buf, output.buf, scale.buf, optional(&weights), reals(&weights) > rows ? rows : 0,
                             optional(&coupling), border.buf, n ? reals(&border) / n : 0};
    Budget budget = begin_kernel(check, most_work);
    Sweeps sweeps = {n, blocks.len ? reals(&norms) : n, hessian, pieces_of(table.buf, n), optional(&blocks), norms.buf,
                     origin.buf, slope.buf, x.buf, goal, &budget};
    const int outcome = minimise_by_sweeps(&sweeps);
    if (!end_kernel(&budget, (Py_buffer *[]){&values, &indices, &starts, &column, &output, &scale, &weights, &coupling,
                                             &border, &table, &blocks, &norms, &origin, &slope, &x, NULL}))
        return NULL;
    return outcome < 0 ? PyErr_NoMemory() : Py_BuildValue("in", outcome, sweeps.sweeps);
}

static PyObject *py_cholesky(PyObject *self, PyObject *args) {
    Py_buffer rows, floors;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "w*y*O", &rows, &floors, &check)) return NULL;
    Budget budget = begin_kernel(check, INFINITY);
    factor_compute(&(Factor){rows.buf, reals(&floors), reals(&floors)}, floors.buf, &budget);
    if (!end_kernel(&budget, (Py_buffer *[]){&rows, &floors, NULL})) return NULL;
    return Py_NewRef(Py_None);
}

static PyObject *py_sparse_product(PyObject *self, PyObject *args) {
    Py_buffer values, rows, starts, vector, result;
    int adjoint;
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*p", &values, &rows, &starts, &vector, &result, &adjoint)) return NULL;
    Budget budget = begin_kernel(NULL, INFINITY);
    (adjoint ? sparse_adjoint : sparse_apply)(starts.len / 4 - 1, starts.buf, rows.buf, values.buf, vector.buf, result.buf);
    end_kernel(&budget, (Py_buffer *[]){&values, &rows, &starts, &vector, &result, NULL});
    return Py_NewRef(Py_None);
}

static PyObject *py_sparse_gram(PyObject *self, PyObject *args) {
    Py_buffer starts, columns, values, weights, gram;
    Py_ssize_t n;
    PyObject *check;
    if (!PyArg_ParseTuple(args, "y*y*y*y*nw*O", &starts, &columns, &values, &weights, &n, &gram, &check)) return NULL;
    Budget budget = begin_kernel(check, INFINITY);
    sparse_gram(reals(&weights), starts.buf, columns.buf, values.buf, weights.buf, n, gram.buf, &budget);
    if (!end_kernel(&budget, (Py_buffer *[]){&starts, &columns, &values, &weights, &gram, NULL})) return NULL;
    return Py_NewRef(Py_None);
}

/* None unless the argument is a contiguous array of doubles. */
static PyObject *py_largest(PyObject *self, PyObject *array) {
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_ANY_CONTIGUOUS | PyBUF_FORMAT) < 0) {
        PyErr_Clear();
        return Py_NewRef(Py_None);
    }
    const int suits = view.format && strcmp(view.format, "d") == 0;
    const double largest = suits ? largest_magnitude(reals(&view), view.buf) : 0;
    PyBuffer_Release(&view);
    return suits ? PyFloat_FromDouble(largest) : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"largest", py_largest, METH_O, NULL},
    {"minimise", py_minimise, METH_VARARGS, NULL},
    {"minimise_outputs", py_minimise_outputs, METH_VARARGS, NULL},
    {"cholesky", py_cholesky, METH_VARARGS, NULL},
    {"sweep", py_sweep, METH_VARARGS, NULL},
    {"sparse_product", py_sparse_product, METH_VARARGS, NULL},
    {"sparse_gram", py_sparse_gram, METH_VARARGS, NULL},
    {"small_problem", py_small_problem, METH_VARARGS, NULL},
    {"small_solve", py_small_solve, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModuleDef_Init(&module); }
