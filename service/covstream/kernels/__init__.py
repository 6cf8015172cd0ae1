"""How kernels are compiled, and the SIMD and string kernels that the rest builds on."""
