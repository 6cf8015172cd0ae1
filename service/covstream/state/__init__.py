"""The state of many streams in arrays, and the kernels that fold rows into it."""
