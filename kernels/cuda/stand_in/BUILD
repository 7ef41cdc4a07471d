load("//base/build:cc.bzl", "cc_binary", "cc_library")

package(default_testonly = True)

cc_library(
    name = "headers",
    hdrs = glob(["include/*.h"]),
    includes = ["include"],
    visibility = ["//kernels/cuda:__pkg__"],
)

cc_library(
    name = "kernels",
    srcs = ["kernels.cc"],
    copts = [
        # A GPU faults on a misaligned vector.
        "-fsanitize=alignment",
        "-fsanitize-trap=alignment",
        # So that the stand-in sees which memory a kernel touches.
        "-fsanitize-coverage=func,trace-loads,trace-stores",
        # Kernels read memory as whichever vector suits them.
        "-fno-strict-aliasing",
        # Their hints to unroll are for nvcc.
        "-Wno-pass-failed",
    ],
    precompiled = False,
    deps = [
        ":headers",
        "//kernels/cuda:kernel_sources",
    ],
)

cc_library(
    name = "stand_in",
    srcs = [
        "grid.cc",
        "grid.h",
        "memory.cc",
        "memory.h",
        "runtime.cc",
    ],
    hdrs = ["stand_in.h"],
    visibility = ["//:kernels_users"],
    # The runtime and the back end call each other.
    alwayslink = True,
    deps = [
        ":headers",
        ":kernels",
        "//kernels/cuda:host_on_stand_in",
        "//third_party:boost_context",
    ],
)

# In place of the real library, for a rehearsal of tools/gpu-check.
cc_binary(
    name = "libpsa_cuda.so",
    linkopts = ["-Wl,--version-script=$(location //kernels/cuda:exports.lds)"],
    linkshared = True,
    deps = [
        ":stand_in",
        "//kernels/cuda:exports.lds",
    ],
)
