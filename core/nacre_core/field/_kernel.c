/* Python's door to the headers. It checks every length, since their loops check none. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "sealing.h"

/* Below this much work, giving up the GIL costs more than it frees. */
#define UNLOCKED_BYTES_MIN 8192

static path paths[PATHS_MAX];
static size_t path_count;

typedef struct {
    Py_buffer *views;
    uint8_t **starts;
    size_t count, total_bytes;
} buffers;

static const path *path_named(const char *name) {
    for (size_t i = 0; i < path_count; i++)
        if (!strcmp(paths[i].name, name)) return &paths[i];
    PyErr_Format(PyExc_ValueError, "this processor has no kernel path '%s'", name);
    return NULL;
}

static void release(buffers *held) {
    for (size_t i = 0; i < held->count; i++) PyBuffer_Release(&held->views[i]);
    PyMem_Free(held->views);
    PyMem_Free(held->starts);
}

/* The caller releases `held` whether or not this succeeds. */
static int hold(PyObject *sequence, int flags, buffers *held) {
    Py_ssize_t count = PySequence_Size(sequence);
    if (count < 0) return 0;
    held->views = PyMem_Calloc(count + 1, sizeof(Py_buffer));
    held->starts = PyMem_Calloc(count + 1, sizeof(uint8_t *));
    if (!held->views || !held->starts) {
        PyErr_NoMemory();
        return 0;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *item = PySequence_GetItem(sequence, i);
        int failed = !item || PyObject_GetBuffer(item, &held->views[i], flags);
        Py_XDECREF(item);
        if (failed) return 0;
        held->starts[i] = held->views[i].buf;
        held->total_bytes += held->views[i].len;
        held->count++;
    }
    return 1;
}

static int all_of_length(const buffers *held, Py_ssize_t length) {
    for (size_t i = 0; i < held->count; i++)
        if (held->views[i].len != length) return 0;
    return 1;
}

static int are_tables(Py_ssize_t powers_bytes, Py_ssize_t times_alpha_bytes) {
    return powers_bytes == SIGNATURE_BYTES * SIGNED_TILES_MAX &&
           times_alpha_bytes == SIGNATURE_BYTES * 256 * SIGNATURE_BYTES;
}

static PyObject *multiply(PyObject *module, PyObject *arguments) {
    const char *name, *matrix;
    Py_ssize_t matrix_bytes;
    PyObject *inputs, *outputs, *result = NULL;
    buffers in = {0}, out = {0};
    if (!PyArg_ParseTuple(arguments, "sy#OO", &name, &matrix, &matrix_bytes, &inputs, &outputs))
        return NULL;
    const path *with = path_named(name);
    if (!with || !hold(inputs, PyBUF_SIMPLE, &in) || !hold(outputs, PyBUF_WRITABLE, &out))
        goto done;
    Py_ssize_t length = in.views[0].len;
    if (!in.count || (size_t)matrix_bytes != in.count * out.count) {
        PyErr_SetString(PyExc_ValueError, "the matrix needs a row per output, a column per input");
    } else if (!all_of_length(&in, length) || !all_of_length(&out, length)) {
        PyErr_SetString(PyExc_ValueError, "all buffers must have one length");
    } else {
        PyThreadState *thread = in.total_bytes < UNLOCKED_BYTES_MIN ? NULL : PyEval_SaveThread();
        with->multiply(&(job){(const uint8_t *)matrix, in.count, out.count, in.count, length,
                              (const uint8_t *const *)in.starts, out.starts});
        if (thread) PyEval_RestoreThread(thread);
        result = Py_NewRef(Py_None);
    }
done:
    release(&in);
    release(&out);
    return result;
}

static PyObject *sign(PyObject *module, PyObject *arguments) {
    const char *name, *powers, *times_alpha;
    Py_ssize_t powers_bytes, times_alpha_bytes;
    PyObject *inputs, *result = NULL;
    buffers in = {0};
    if (!PyArg_ParseTuple(arguments, "sy#y#O", &name, &powers, &powers_bytes, &times_alpha,
                          &times_alpha_bytes, &inputs))
        return NULL;
    const path *with = path_named(name);
    if (!with || !hold(inputs, PyBUF_SIMPLE, &in)) goto done;
    int fits = are_tables(powers_bytes, times_alpha_bytes);
    for (size_t i = 0; i < in.count; i++) fits &= in.views[i].len <= SIGNED_TILES_MAX * TILE;
    if (!fits) {
        PyErr_SetString(PyExc_ValueError, "a table has the wrong size, or a buffer is too long");
    } else if ((result = PyBytes_FromStringAndSize(NULL, in.count * SIGNATURE_BYTES))) {
        uint8_t *signatures = (uint8_t *)PyBytes_AsString(result);
        PyThreadState *thread = in.total_bytes < UNLOCKED_BYTES_MIN ? NULL : PyEval_SaveThread();
        for (size_t i = 0; i < in.count; i++)
            sign_buffer(with, (const uint8_t *)powers, (const uint8_t *)times_alpha, in.starts[i],
                        in.views[i].len, signatures + i * SIGNATURE_BYTES);
        if (thread) PyEval_RestoreThread(thread);
    }
done:
    release(&in);
    return result;
}

static PyObject *accumulate(PyObject *module, PyObject *arguments) {
    const char *name, *coefficients;
    Py_ssize_t coefficients_bytes;
    PyObject *inputs, *result = NULL;
    Py_buffer total;
    buffers in = {0};
    if (!PyArg_ParseTuple(arguments, "sy#Ow*", &name, &coefficients, &coefficients_bytes, &inputs,
                          &total))
        return NULL;
    const path *with = path_named(name);
    if (!with || !hold(inputs, PyBUF_SIMPLE, &in)) goto done;
    if ((size_t)coefficients_bytes != in.count * WORD || total.len % WORD ||
        !all_of_length(&in, total.len)) {
        PyErr_SetString(PyExc_ValueError, "each input needs a word, and the total's length");
    } else {
        PyThreadState *thread = in.total_bytes < UNLOCKED_BYTES_MIN ? NULL : PyEval_SaveThread();
        accumulate_all(with->accumulate, (const uint8_t *)coefficients,
                       (const uint8_t *const *)in.starts, in.count, total.len, total.buf);
        if (thread) PyEval_RestoreThread(thread);
        result = Py_NewRef(Py_None);
    }
done:
    release(&in);
    PyBuffer_Release(&total);
    return result;
}

static PyObject *add(PyObject *module, PyObject *arguments) {
    PyObject *inputs, *outputs, *result = NULL;
    buffers in = {0}, out = {0};
    if (!PyArg_ParseTuple(arguments, "OO", &inputs, &outputs)) return NULL;
    if (!hold(inputs, PyBUF_SIMPLE, &in) || !hold(outputs, PyBUF_WRITABLE, &out)) goto done;
    if (in.count != out.count) {
        PyErr_SetString(PyExc_ValueError, "each input needs an output");
    } else {
        PyThreadState *thread = in.total_bytes < UNLOCKED_BYTES_MIN ? NULL : PyEval_SaveThread();
        for (size_t i = 0; i < in.count; i++) {
            Py_ssize_t from = in.views[i].len, onto = out.views[i].len;
            add_to(out.starts[i], in.starts[i], from < onto ? from : onto);
        }
        if (thread) PyEval_RestoreThread(thread);
        result = Py_NewRef(Py_None);
    }
done:
    release(&in);
    release(&out);
    return result;
}

static PyObject *bind_libcrypto(PyObject *module, PyObject *arguments) {
    const char *user;
    if (!PyArg_ParseTuple(arguments, "z", &user)) return NULL;
    return PyBool_FromLong(find_libcrypto(user));
}

/* A row of a plan has a group's number, then that of each data block, and then each record's file
 * and offset. Returns whether the records lie within their files. */
static int find_records(const sealer *s, const uint32_t *row, const buffers *files,
                        uint8_t **records) {
    const uint64_t record_bytes = s->block_bytes + TAG_BYTES + TRAILER_BYTES;
    for (size_t i = 0; i < s->k + s->m; i++) {
        uint32_t file = row[1 + s->k + 2 * i], offset = row[2 + s->k + 2 * i];
        if (file >= files->count || offset + record_bytes > (uint64_t)files->views[file].len)
            return 0;
        records[i] = files->starts[file] + offset;
    }
    return 1;
}

static outcome seal_planned(sealer *s, const uint8_t *keys, const rope *text, const char *plan,
                            size_t plan_bytes, const buffers *files) {
    uint32_t row[1 + 3 * GROUP_BLOCKS_MAX];
    uint8_t *records[GROUP_BLOCKS_MAX];
    const size_t row_bytes = sizeof *row * (1 + 3 * s->k + 2 * s->m);
    s->data = gcm_new(keys, NONCE_BYTES, ENCRYPT);
    s->tags[0] = gcm_new(keys + KEY_BYTES, IDENTITY_BYTES, ENCRYPT);
    s->tags[1] = gcm_new(keys + 2 * KEY_BYTES, IDENTITY_BYTES, ENCRYPT);
    outcome found = s->data && s->tags[0] && s->tags[1] ? SEALED : CIPHER_FAILED;
    if (plan_bytes % row_bytes) found = BAD_PLAN;
    for (size_t at = 0; found == SEALED && at < plan_bytes; at += row_bytes) {
        memcpy(row, plan + at, row_bytes);
        found = find_records(s, row, files, records) ? seal_group(s, text, row[0], row + 1, records)
                                                     : BAD_PLAN;
    }
    gcm_free(s->data);
    gcm_free(s->tags[0]);
    gcm_free(s->tags[1]);
    return found;
}

static int is_block_size(Py_ssize_t length) { return 0 < length && length <= BLOCK_BYTES_MAX; }

static PyObject *seal(PyObject *module, PyObject *arguments) {
    const char *name, *powers, *times_alpha, *keys, *id, *matrix, *plan;
    Py_ssize_t powers_bytes, times_alpha_bytes, keys_bytes, id_bytes, matrix_bytes, plan_bytes;
    Py_ssize_t k, block_bytes;
    PyObject *chunks, *outputs, *result = NULL;
    buffers in = {0}, files = {0};
    size_t *ends = NULL;
    if (!PyArg_ParseTuple(arguments, "sy#y#y#y#y#nny#OO", &name, &powers, &powers_bytes,
                          &times_alpha, &times_alpha_bytes, &keys, &keys_bytes, &id, &id_bytes,
                          &matrix, &matrix_bytes, &k, &block_bytes, &plan, &plan_bytes, &chunks,
                          &outputs))
        return NULL;
    const path *with = path_named(name);
    if (!with || !hold(chunks, PyBUF_SIMPLE, &in) || !hold(outputs, PyBUF_WRITABLE, &files))
        goto done;
    if (!has_libcrypto || !are_tables(powers_bytes, times_alpha_bytes) ||
        keys_bytes != 3 * KEY_BYTES || id_bytes != ID_BYTES || !is_block_size(block_bytes) ||
        k < 1 || k > matrix_bytes || matrix_bytes % k || k + matrix_bytes / k > GROUP_BLOCKS_MAX) {
        PyErr_SetString(PyExc_ValueError, "libcrypto is not bound, or an argument has a wrong size");
        goto done;
    }
    if (!(ends = PyMem_Calloc(in.count + 1, sizeof *ends))) {
        PyErr_NoMemory();
        goto done;
    }
    for (size_t i = 0, end = 0; i < in.count; i++) ends[i] = end += in.views[i].len;
    sealer s = {with, (const uint8_t *)id, (const uint8_t *)matrix, (const uint8_t *)powers,
                (const uint8_t *)times_alpha, k, matrix_bytes / k, block_bytes};
    PyThreadState *thread = in.total_bytes < UNLOCKED_BYTES_MIN ? NULL : PyEval_SaveThread();
    outcome found = seal_planned(&s, (const uint8_t *)keys, &(rope){in.starts, ends, in.count},
                                 plan, plan_bytes, &files);
    if (thread) PyEval_RestoreThread(thread);
    if (found == BAD_PLAN) PyErr_SetString(PyExc_ValueError, "the plan does not fit the files");
    else if (found == CIPHER_FAILED) PyErr_SetString(PyExc_RuntimeError, "libcrypto has failed");
    else result = PyBool_FromLong(found == SEALED);
done:
    PyMem_Free(ends);
    release(&in);
    release(&files);
    return result;
}

static PyObject *unseal(PyObject *module, PyObject *arguments) {
    const char *key, *id, *numbers;
    Py_ssize_t key_bytes, id_bytes, block_bytes, numbers_bytes;
    PyObject *inputs, *outputs, *result = NULL;
    buffers in = {0}, out = {0};
    cipher *gcm = NULL;
    if (!PyArg_ParseTuple(arguments, "y#y#ny#OO", &key, &key_bytes, &id, &id_bytes, &block_bytes,
                          &numbers, &numbers_bytes, &inputs, &outputs))
        return NULL;
    if (!hold(inputs, PyBUF_SIMPLE, &in) || !hold(outputs, PyBUF_WRITABLE, &out)) goto done;
    int fits = has_libcrypto && key_bytes == KEY_BYTES && id_bytes == ID_BYTES &&
               is_block_size(block_bytes) && in.count == out.count &&
               (size_t)numbers_bytes == in.count * sizeof(uint32_t) &&
               all_of_length(&out, block_bytes);
    for (size_t i = 0; fits && i < in.count; i++) fits = in.views[i].len >= block_bytes + TAG_BYTES;
    if (!fits) {
        PyErr_SetString(PyExc_ValueError, "libcrypto is not bound, or an argument has a wrong size");
    } else if (!(gcm = gcm_new((const uint8_t *)key, NONCE_BYTES, DECRYPT))) {
        PyErr_SetString(PyExc_RuntimeError, "libcrypto has failed");
    } else if ((result = PyBytes_FromStringAndSize(NULL, in.count))) {
        char *opened = PyBytes_AsString(result);
        PyThreadState *thread = in.total_bytes < UNLOCKED_BYTES_MIN ? NULL : PyEval_SaveThread();
        for (size_t i = 0; i < in.count; i++) {
            uint32_t number;
            memcpy(&number, numbers + i * sizeof number, sizeof number);
            opened[i] = (char)open_block(gcm, (const uint8_t *)id, number, in.starts[i],
                                         block_bytes, out.starts[i]);
        }
        if (thread) PyEval_RestoreThread(thread);
    }
done:
    if (gcm) gcm_free(gcm);
    release(&in);
    release(&out);
    return result;
}

static PyObject *allocate(PyObject *module, PyObject *length) {
    Py_ssize_t count = PyLong_AsSsize_t(length);
    return count == -1 && PyErr_Occurred() ? NULL : PyByteArray_FromStringAndSize(NULL, count);
}

static PyObject *path_names(PyObject *module, PyObject *unused) {
    PyObject *names = PyTuple_New(path_count);
    for (size_t i = 0; names && i < path_count; i++) {
        PyObject *name = PyUnicode_FromString(paths[i].name);
        if (!name || PyTuple_SetItem(names, i, name)) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS, NULL},
    {"sign", sign, METH_VARARGS, NULL},
    {"accumulate", accumulate, METH_VARARGS, NULL},
    {"add", add, METH_VARARGS, NULL},
    {"bind", bind_libcrypto, METH_VARARGS, NULL},
    {"seal", seal, METH_VARARGS, NULL},
    {"unseal", unseal, METH_VARARGS, NULL},
    {"allocate", allocate, METH_O, NULL},
    {"paths", path_names, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    build_tables();
    path_count = find_paths(paths);
    return PyModule_Create(&definition);
}
