load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//bench:__subpackages__",
    "//worker:__subpackages__",
])

cc_library(
    name = "attention",
    srcs = glob(["*.cc"]),
    hdrs = glob(["*.h"]),
    deps = [
        "//base:divide_up",
        "//base:status_macros",
        "//kernels:backend",
        "//kernels:read_rule",
        "//worker:batch",
        "//worker/cache:block_loader",
        "//worker/sequence",
    ],
)
