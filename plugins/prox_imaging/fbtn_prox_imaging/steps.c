/* Relaxed primal-dual steps on Σ (curvature x²/2 - pull x) + bounds + radius Σ ‖∇x‖. See fused.py. */
#include <Python.h>
#include <math.h>
#include <stdlib.h>

/* Builds a function twice, and picks the AVX2 version at load time where the CPU has it. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define WIDE __attribute__((target_clones("arch=x86-64-v3", "default"), flatten, noinline))
#else
#define WIDE
#endif
#ifdef _MSC_VER
#define restrict __restrict
#endif

enum { MOST_AXES = 8 };
enum { X, Y, CURVATURE, PULL, LOWER, UPPER, FIELDS };
static const double RELAXATION = 1.8;

/* A row runs along the last axis. x is (channels, rows, length), and y has the axes in front. */
typedef struct {
    void *field[FIELDS];
    int is_one_row[FIELDS], axes, tied;
    Py_ssize_t channels, rows, length, grid[MOST_AXES], stride[MOST_AXES]; /* strides in rows */
    double radius, tau;
} Image;

#define real float
#define NAME(name) name##_single
#define SQRT sqrtf
#include "steps.h"
#define real double
#define NAME(name) name##_double
#define SQRT sqrt
#include "steps.h"

static int read_grid(Image *image, PyObject *grid) {
    if ((image->axes = (int)PyTuple_Size(grid)) < 1 || image->axes > MOST_AXES) return 0;
    for (int a = 0; a < image->axes; a++)
        if ((image->grid[a] = PyLong_AsSsize_t(PyTuple_GetItem(grid, a))) < 1) return 0;
    image->length = image->grid[image->axes - 1], image->rows = 1;
    for (int a = image->axes - 2; a >= 0; a--) image->stride[a] = image->rows, image->rows *= image->grid[a];
    return image->channels > 0 && image->tied > 0 && image->axes * image->channels % image->tied == 0;
}

static PyObject *py_steps(PyObject *self, PyObject *args) {
    Image image;
    Py_buffer b[FIELDS];
    PyObject *grid;
    int bytes, steps, done = 0;
    if (!PyArg_ParseTuple(args, "w*w*y*y*y*y*O!niiddi", b, b + 1, b + 2, b + 3, b + 4, b + 5, &PyTuple_Type, &grid,
                          &image.channels, &image.tied, &bytes, &image.radius, &image.tau, &steps))
        return NULL;
    int fits = read_grid(&image, grid) && (bytes == 4 || bytes == 8);
    for (int k = 0; fits && k < FIELDS; k++) {
        const Py_ssize_t row = image.length * bytes, whole = row * image.rows * image.channels;
        image.field[k] = b[k].buf, image.is_one_row[k] = k > Y && b[k].len == row;
        fits = image.is_one_row[k] || b[k].len == (k == Y ? whole * image.axes : whole);
    }
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        done = bytes == 4 ? run_single(&image, steps) : run_double(&image, steps);
        Py_END_ALLOW_THREADS
    }
    for (int k = 0; k < FIELDS; k++) PyBuffer_Release(b + k);
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays do not fit the grid");
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyMethodDef methods[] = {{"steps", py_steps, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_steps", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__steps(void) { return PyModuleDef_Init(&module); }
