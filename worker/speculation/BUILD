load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__subpackages__",
    "//worker:__pkg__",
    "//worker/engine:__pkg__",
])

cc_library(
    name = "acceptance_rate",
    hdrs = ["acceptance_rate.h"],
)

cc_library(
    name = "drafter",
    hdrs = ["drafter.h"],
)

cc_library(
    name = "lookup_drafter",
    srcs = ["lookup_drafter.cc"],
    hdrs = ["lookup_drafter.h"],
    deps = [
        ":acceptance_rate",
        ":drafter",
    ],
)

cc_library(
    name = "model_drafter",
    srcs = ["model_drafter.cc"],
    hdrs = ["model_drafter.h"],
    deps = [
        ":acceptance_rate",
        ":drafter",
        "//base:log",
        "//base:status_macros",
        "//kvstore/client:local_link",
        "//kvstore/client:store_link",
        "//model",
        "//proto:worker",
        "//third_party:absl",
        "//worker/engine",
        "//worker/sampling:sampler",
    ],
)

cc_library(
    name = "mtp_head",
    srcs = ["mtp_head.cc"],
    hdrs = ["mtp_head.h"],
    deps = [
        ":model_drafter",
        "//base:check",
        "//base:status_macros",
        "//model",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_test(
    name = "mtp_head_test",
    srcs = ["mtp_head_test.cc"],
    data = ["testdata/mtp_heads.json"],
    deps = [
        ":mtp_head",
        "//base:test_files",
        "//base/text:json_field",
        "//kernels/cuda/stand_in",
        "//model/testing:recorded_model",
        "//worker/engine:generation",
        "//worker/engine:test_engine",
    ],
)

cc_library(
    name = "row_cost",
    srcs = ["row_cost.cc"],
    hdrs = ["row_cost.h"],
)

cc_library(
    name = "small_model",
    srcs = ["small_model.cc"],
    hdrs = ["small_model.h"],
    deps = [
        ":model_drafter",
        "//base:status_macros",
        "//model",
        "//third_party:absl",
    ],
)

cc_library(
    name = "speculator",
    srcs = ["speculator.cc"],
    hdrs = ["speculator.h"],
    deps = [
        ":drafter",
        ":lookup_drafter",
        ":model_drafter",
        ":row_cost",
        "//proto:worker",
    ],
)

cc_test(
    name = "speculator_test",
    srcs = ["speculator_test.cc"],
    deps = [
        ":speculator",
        "//base:testing",
    ],
)
