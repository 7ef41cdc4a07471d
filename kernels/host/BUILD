load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "host_backend",
    srcs = ["host_backend.cc"],
    hdrs = ["host_backend.h"],
    deps = [
        ":host_ops",
        "//kernels:backend",
        "//kernels:quick_math",
        "//kernels:thread_team",
        "//third_party:absl",
        "//third_party:highway",
    ],
)

cc_library(
    name = "host_ops",
    srcs = ["host_ops.cc"],
    hdrs = ["host_ops.h"],
    deps = [
        "//kernels:quick_math",
        "//kernels:rows",
        "//kernels:thread_team",
        "//third_party:absl",
    ],
)
