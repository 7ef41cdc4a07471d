load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//worker/engine:__pkg__"])

cc_library(
    name = "layers",
    srcs = glob(["**/*.cc"]),
    hdrs = glob(["**/*.h"]),
    deps = [
        "//base:check",
        "//base:divide_up",
        "//base:prefix_hash",
        "//base:status_macros",
        "//base:system",
        "//kernels:backend",
        "//kernels:quick_math",
        "//kernels/host:host_ops",
        "//kernels/weights:weight_codes",
        "//model",
        "//model:errors",
        "//third_party:absl",
        "//third_party:xxhash",
        "//worker:batch",
        "//worker/attention",
        "//worker/cache:cache_layout",
    ],
)
