/* A module with the address of each callback that precompile.py compiled, under its name. */
#include <Python.h>

#include "callbacks.h"

#define ENTRY(name) {#name, (void *)call_##name},

static const struct entry {
    const char *name;
    void *address;
} entries[] = {CALLBACKS {NULL, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "prebuilt", NULL, -1};

PyMODINIT_FUNC PyInit_prebuilt(void) {
    PyObject *module = PyModule_Create(&definition);
    for (const struct entry *entry = entries; module && entry->name; entry++) {
        PyObject *address = PyLong_FromVoidPtr(entry->address);
        if (PyModule_AddObjectRef(module, entry->name, address) < 0) {
            Py_CLEAR(module);
        }
        Py_XDECREF(address);
    }
    return module;
}
