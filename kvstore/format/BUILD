load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//kvstore/client:__pkg__",
    "//kvstore/daemon:__pkg__",
    "//worker:__subpackages__",
])

cc_library(
    name = "disk_format",
    srcs = ["disk_format.cc"],
    hdrs = ["disk_format.h"],
    deps = [
        ":stripe",
        "//third_party:absl",
        "//third_party:xxhash",
    ],
)

cc_library(
    name = "prompt_tally",
    srcs = ["prompt_tally.cc"],
    hdrs = ["prompt_tally.h"],
    deps = [
        ":stripe",
        "//proto:cache",
    ],
)

cc_library(
    name = "side_socket",
    srcs = ["side_socket.cc"],
    hdrs = ["side_socket.h"],
    deps = [
        "//base:file_descriptor",
        "//base/net:abstract_socket",
        "//third_party:absl",
    ],
)

cc_library(
    name = "slot_ranges",
    srcs = ["slot_ranges.cc"],
    hdrs = ["slot_ranges.h"],
    deps = [
        ":stripe",
        "//proto:kvstore",
        "//third_party:absl",
    ],
)

cc_library(
    name = "stripe",
    hdrs = ["stripe.h"],
    deps = [
        "//base:divide_up",
        "//base:prefix_hash",
    ],
)
