"""The rule for a kernel that Highway compiles once for each instruction set."""

load("//base/build:cc.bzl", "cc_library")

def vector_kernel(name, deps = [], parts = []):
    cc_library(
        name = name,
        srcs = [name + ".cc"],
        hdrs = [name + ".h"],
        # The file includes itself, by way of a system header.
        textual_hdrs = [name + ".cc"] + parts,
        precompiled = False,
        deps = deps + ["//kernels/cpu:vector"],
    )
