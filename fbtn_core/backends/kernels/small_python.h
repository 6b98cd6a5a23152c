/* The Python face of the small problems. Its caller is backends/small.py. */
#ifndef FBTN_SMALL_PYTHON_H
#define FBTN_SMALL_PYTHON_H

#include "small_adjoint.h"
#include "without_gil.h"

static const char CAPSULE[] = "fbtn small problem";

static void free_capsule(PyObject *capsule) { small_free(PyCapsule_GetPointer(capsule, CAPSULE)); }

static PyObject *py_small_problem(PyObject *self, PyObject *args) {
    Py_ssize_t n, m, samples;
    int loss, intercept;
    double shape;
    if (!PyArg_ParseTuple(args, "nnnidp", &n, &m, &samples, &loss, &shape, &intercept)) return NULL;
    Small *p = small_new(n, m, samples, loss, shape, intercept);
    PyObject *capsule = p ? PyCapsule_New(p, CAPSULE, free_capsule) : PyErr_NoMemory();
    if (p && !capsule) small_free(p);
    return capsule;
}

/* From (slot, values, first, count, scale). A vector fills `count` entries, and a matrix those rows. */
static int read_source(const Small *p, PyObject *item, index_t members, int is_sink, Source *s, Py_buffer *view) {
    PyObject *values;
    index_t count, down, across;
    if (!PyArg_ParseTuple(item, "iOnnd", &s->slot, &values, &s->first, &count, &s->scale)) return 0;
    s->rows = 1, s->columns = count;
    int fits = s->slot >= 0 && s->slot < (is_sink ? CONSTANT : SLOTS) && s->first >= 0;
    if (PyFloat_Check(values)) s->number = PyFloat_AsDouble(values);
    else {
        if (PyObject_GetBuffer(values, view, is_sink ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0) return 0;
        const int stacked = members > 0, axes = view->ndim - stacked;
        s->entries = view->buf, s->is_single = strchr(view->format, 'f') != NULL;
        fits &= (s->is_single || strchr(view->format, 'd')) && axes >= 0 && axes <= 2 && (!stacked || view->shape[0] == members);
        if (fits && stacked) s->member_stride = view->strides[0];
        if (fits && axes > 0) s->columns = view->shape[view->ndim - 1], s->column_stride = view->strides[view->ndim - 1];
        if (fits && axes > 1) s->rows = view->shape[stacked], s->row_stride = view->strides[stacked];
    }
    fits &= !is_sink || (s->entries && !s->is_single);
    if (fits && s->slot == ROWS) s->first *= p->n;
    slot_strides(p, s, &down, &across);
    fits = fits && (s->slot <= ROWS ? s->rows : s->rows * s->columns) == count &&
           s->first + (s->rows - 1) * down + (s->columns - 1) * across < p->length[s->slot];
    if (!fits) PyErr_SetString(PyExc_ValueError, "the values do not fit their place in the small problem");
    return fits;
}

WIDE static void load_all(Small *p, const Source *sources, index_t count, index_t member) {
    for (index_t k = 0; k < count; k++) load(p, sources + k, member);
}

/* x, then the multipliers of the rows, then the report. A point that is not certified is no start. */
static void write_member(Small *p, double *row) {
    const index_t unknowns = p->n - p->intercept;
    copy(unknowns, row, p->slot[X]);
    for (index_t i = p->n; i < p->n + p->m; i++) row[unknowns + i - p->n] = p->slot[Y][i] + (p->slot[RIDGE][i] ? p->slot[RIDGE][i] * p->z[i] : 0);
    if (p->report[OUTCOME] != CERTIFIED) fill(p->n, p->slot[X], 0), fill(p->n + p->m, p->slot[Y], 0), p->changed |= BIT(X);
}

/* The rates take the places of x and the multipliers. */
static void write_rates(Small *p, const Source *sinks, index_t count, index_t member, double *row) {
    const index_t unknowns = p->n - p->intercept;
    Rates r;
    if (p->report[OUTCOME] != CERTIFIED) return;
    if (!small_adjoint(p, &r)) return (void)(p->report[OUTCOME] = UNCERTIFIED, p->changed = ~0u);
    copy(unknowns, row, r.dz);
    for (index_t i = p->n; i < p->n + p->m; i++) row[unknowns + i - p->n] = r.dy[i] + p->slot[RIDGE][i] * r.dz[i];
    for (index_t k = 0; k < count; k++) add_gradient(p, &r, sinks + k, member);
}

/* Loads what is `shared`. Then for each row of the output, loads that of what is `stacked`, and solves.
 * If there is a list of `sinks`, it goes on to the rates, and adds the gradients to those. */
static PyObject *py_small_solve(PyObject *self, PyObject *args) {
    PyObject *capsule, *shared, *stacked, *sinks, *check;
    Py_buffer output, history;
    Demands d;
    if (!PyArg_ParseTuple(args, "OO!O!Ow*w*(ddddddii)O", &capsule, &PyList_Type, &shared, &PyList_Type, &stacked, &sinks, &output,
                          &history, &d.goal, &d.tol, &d.far, &d.noise, &d.eps, &d.most_work, &d.max_iter, &d.gap, &check))
        return NULL;
    Small *p = PyCapsule_GetPointer(capsule, CAPSULE);
    const index_t once = PyList_Size(shared), loads = once + PyList_Size(stacked);
    const int differentiates = PyList_Check(sinks);
    const index_t count = loads + (differentiates ? PyList_Size(sinks) : 0);
    const index_t width = p ? p->n - p->intercept + p->m + REPORT : 1, members = output.len / (index_t)sizeof(double) / width;
    Source *sources = calloc((size_t)count + 1, sizeof(Source));
    Py_buffer *views = calloc((size_t)count + 1, sizeof(Py_buffer));
    int sound = p && ((sources && views) || PyErr_NoMemory());
    for (index_t k = 0; k < count && sound; k++) {
        PyObject *item = k < once ? PyList_GetItem(shared, k) : k < loads ? PyList_GetItem(stacked, k - once) : PyList_GetItem(sinks, k - loads);
        sound = read_source(p, item, k < once ? 0 : members, k >= loads, sources + k, views + k);
    }
    if (sound) {
        Budget budget = begin_kernel(check, 0);
        const int has_history = history.len >= 2 * (MOST_ITERATIONS + 1) * (index_t)sizeof(double);
        p->budget = &budget, load_all(p, sources, once, 0);
        for (index_t member = 0; member < members && !budget.stopped; member++) {
            double *row = (double *)output.buf + member * width;
            load_all(p, sources + once, loads - once, member);
            p->report = row + width - REPORT, small_solve(p, &d, has_history ? history.buf : NULL), write_member(p, row);
            if (differentiates) write_rates(p, sources + loads, count - loads, member, row);
        }
        sound = end_kernel(&budget, (Py_buffer *[]){NULL});
    }
    for (index_t k = 0; views && k < count; k++) PyBuffer_Release(views + k);
    free(sources), free(views), PyBuffer_Release(&output), PyBuffer_Release(&history);
    return sound ? Py_NewRef(Py_None) : NULL;
}

#endif
