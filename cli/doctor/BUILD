load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//cli/commands:__pkg__"])

cc_library(
    name = "diagnosis",
    srcs = ["diagnosis.cc"],
    hdrs = ["diagnosis.h"],
    deps = [
        "//base:status_macros",
        "//base:system",
        "//kernels:read_rule",
        "//kernels:trial",
        "//kernels/cpu:cpu_backend",
        "//kernels/gpu:gpu_driver",
        "//third_party:absl",
        "//worker/engine:self_check",
    ],
)

cc_test(
    name = "diagnosis_test",
    srcs = ["diagnosis_test.cc"],
    tags = ["noasan"],
    deps = [
        ":diagnosis",
        ":report",
        "//base:testing",
        "//kernels/cuda:loader",
        "//kernels/cuda/stand_in",
    ],
)

cc_library(
    name = "report",
    srcs = ["report.cc"],
    hdrs = ["report.h"],
    deps = [
        ":diagnosis",
        "//base:system",
        "//base:version",
        "//base/text:json",
        "//third_party:absl",
    ],
)

cc_library(
    name = "trial_run",
    srcs = ["trial_run.cc"],
    hdrs = ["trial_run.h"],
    deps = [
        "//base:status_macros",
        "//base/text:output_file",
        "//cli/flags:local_server",
        "//client",
        "//kvstore/daemon:cache_folder",
        "//model/synthetic:tiny_model",
        "//third_party:absl",
    ],
)
