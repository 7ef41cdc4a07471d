load("@cuda//:toolkit.bzl", "ARCHITECTURES", "CUDA_FOUND", "NVCC")
load("//base/build:cc.bzl", "cc_binary", "cc_library", "cc_test")

exports_files(["exports.lds"])

# Without the toolkit, `//...` skips the targets that have this.
NEEDS_TOOLKIT = [] if CUDA_FOUND else ["@platforms//:incompatible"]

KERNEL_SOURCES = glob([
    "device/**/*.cu",
    "device/**/*.h",
])

# The rest hold device code.
KERNEL_HEADERS = glob(
    ["device/**/*.h"],
    exclude = [
        "device/**/*_parts.h",
        "device/ptx.h",
    ],
)

HOST_SOURCES = KERNEL_HEADERS + glob(
    [
        "*.cc",
        "*.h",
    ],
    exclude = [
        "*_test.cc",
        "loader.*",
        "test_gpu.h",
    ],
)

HOST_DEPS = [
    ":loader",
    "//base:divide_up",
    "//base:mutex",
    "//base:status_macros",
    "//base:system",
    "//kernels:backend",
    "//kernels:thread_team",
    "//kernels/weights:weight_codes",
]

cc_library(
    name = "loader",
    srcs = ["loader.cc"],
    hdrs = ["loader.h"],
    linkopts = ["-ldl"],
    visibility = ["//:kernels_users"],
    deps = [
        "//kernels/gpu:gpu_driver",
        "//third_party:absl",
    ],
)

# Machine code for each architecture, and PTX for later ones. The log has what
# ptxas says of each kernel's registers.
genrule(
    name = "compile_kernels",
    srcs = KERNEL_SOURCES + [
        "//base:divide_up.h",
        "//base:float16.h",
        "//kernels/kv:kv_block.h",
        "//kernels/kv:kv_type.h",
        "//kernels/kv:sketch_layout.h",
    ],
    outs = [
        "kernels.pic.o",
        "ptxas.log",
    ],
    cmd = " ".join([
        NVCC,
        "-std=c++20 -O2 -I. --expt-relaxed-constexpr -Xcompiler=-fPIC -Xptxas=-v",
        "-gencode=arch=compute_80,code=[%s]" % ",".join(["compute_80"] + ["sm_%d" % sm for sm in ARCHITECTURES]),
        "-c $(location device/kernels.cu) -o $(location kernels.pic.o)",
        "2>$(location ptxas.log) || { cat $(location ptxas.log) >&2; exit 1; }",
    ]),
    target_compatible_with = NEEDS_TOOLKIT,
)

cc_binary(
    name = "libpsa_cuda.so",
    srcs = HOST_SOURCES + ["kernels.pic.o"],
    linkopts = [
        "-Wl,--version-script=$(location exports.lds)",
        "-Wl,--no-undefined",
        "-Wl,--as-needed",
    ],
    linkshared = True,
    target_compatible_with = NEEDS_TOOLKIT,
    visibility = ["//visibility:public"],
    deps = HOST_DEPS + [
        "exports.lds",
        "@cuda//:libraries",
    ],
)

# For a test's data: the library, if it can be built here.
filegroup(
    name = "library_if_any",
    srcs = [":libpsa_cuda.so"] if CUDA_FOUND else [],
    visibility = ["//:kernels_users"],
)

# The same sources, for stand_in/.
cc_library(
    name = "kernel_sources",
    testonly = True,
    textual_hdrs = KERNEL_SOURCES,
    visibility = ["//kernels/cuda/stand_in:__pkg__"],
    deps = [
        "//base:divide_up",
        "//base:float16",
        "//kernels/kv:kv_block",
    ],
)

cc_library(
    name = "host_on_stand_in",
    testonly = True,
    srcs = HOST_SOURCES,
    visibility = ["//kernels/cuda/stand_in:__pkg__"],
    deps = HOST_DEPS + ["//kernels/cuda/stand_in:headers"],
)

cc_test(
    name = "conformance_test",
    srcs = ["conformance_test.cc"],
    data = [":library_if_any"],
    # AddressSanitizer cannot follow the stand-in's fibers.
    tags = ["noasan"],
    deps = [
        ":test_gpu",
        "//kernels/conformance",
        "//kernels/cuda/stand_in",
    ],
)

cc_test(
    name = "driver_test",
    srcs = [
        "commands.h",
        "driver_test.cc",
        "errors.h",
        "stream.h",
    ],
    tags = ["noasan"],
    deps = [
        "//base:testing",
        "//kernels:trial",
        "//kernels/cuda/stand_in",
    ],
)

cc_test(
    name = "library_test",
    srcs = ["library_test.cc"],
    env = {"PSA_ARCHITECTURES": " ".join(["sm_%d" % sm for sm in ARCHITECTURES])},
    data = [":library_if_any"] + (["ptxas.log"] if CUDA_FOUND else []),
    tags = ["noasan"],
    deps = [
        ":loader",
        "//base:testing",
    ],
)

cc_library(
    name = "test_gpu",
    testonly = True,
    hdrs = ["test_gpu.h"],
    visibility = ["//:kernels_users"],
    deps = [
        ":loader",
        "//third_party:absl",
    ],
)
