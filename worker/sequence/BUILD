load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//worker:__subpackages__"])

cc_library(
    name = "sequence",
    srcs = glob(["*.cc"]),
    hdrs = glob(["*.h"]),
    deps = [
        "//base:attention_settings",
        "//base:check",
        "//base:divide_up",
        "//base:prefix_hash",
        "//base:status_macros",
        "//kernels:backend",
        "//kernels:read_rule",
        "//third_party:absl",
        "//worker/cache:block_loader",
        "//worker/cache:block_manager",
        "//worker/cache:cache_layout",
    ],
)
