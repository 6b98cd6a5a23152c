/* The loop of denoise.py, which explains it. Overwrites a buffer of doubles with the answer. */
#include <Python.h>
#include <stdlib.h>

typedef struct {
    double position, slope, offset;
} Knot;

static int denoise(double *x, Py_ssize_t n, double weight) {
    Knot *knots = malloc(2 * (size_t)n * sizeof(Knot));
    double *highest = malloc((size_t)n * sizeof(double));
    const int allocated = knots && highest;
    Py_ssize_t front = n, back = n;
    for (Py_ssize_t k = 0; allocated && k < n; k++) {
        const double outer = k ? weight : 0, level = k < n - 1 ? weight : 0;
        double slope = 1, offset = -outer - x[k];
        for (; front < back && slope * knots[front].position + offset < -level; front++)
            slope += knots[front].slope, offset += knots[front].offset;
        const Knot low = {(-level - offset) / slope, slope, offset + level};
        slope = 1, offset = outer - x[k];
        for (; front < back && slope * knots[back - 1].position + offset > level; back--)
            slope -= knots[back - 1].slope, offset -= knots[back - 1].offset;
        const Knot high = {(level - offset) / slope, -slope, level - offset};
        knots[--front] = low, knots[back++] = high;
        x[k] = low.position, highest[k] = high.position;
    }
    for (Py_ssize_t k = n - 2; allocated && k >= 0; k--)
        x[k] = x[k + 1] < x[k] ? x[k] : x[k + 1] > highest[k] ? highest[k] : x[k + 1];
    free(knots), free(highest);
    return allocated;
}

static PyObject *py_denoise(PyObject *self, PyObject *args) {
    Py_buffer signal;
    double weight;
    int done;
    if (!PyArg_ParseTuple(args, "w*d", &signal, &weight)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    done = denoise(signal.buf, signal.len / (Py_ssize_t)sizeof(double), weight);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&signal);
    /* Some newer headers leave the reference out of Py_RETURN_NONE, and Python 3.11 needs it. */
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyMethodDef methods[] = {{"denoise", py_denoise, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_denoise", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__denoise(void) { return PyModuleDef_Init(&module); }
