load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "device_kv",
    hdrs = [
        "block_mover.h",
        "paged_decode.h",
    ],
    deps = [
        "//kernels:attention",
        "//third_party:absl",
    ],
)

cc_library(
    name = "gpu_driver",
    hdrs = ["gpu_driver.h"],
    deps = ["//kernels:backend"],
)
