load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//bench:__subpackages__",
    "//cli:__subpackages__",
    "//kvstore/daemon:__pkg__",
    "//worker:__subpackages__",
])

cc_library(
    name = "grpc_link",
    srcs = ["grpc_link.cc"],
    hdrs = ["grpc_link.h"],
    deps = [
        ":store_link",
        "//base:status_macros",
        "//base/net:grpc_status",
        "//base/net:local_channel",
        "//kvstore/format:side_socket",
        "//proto:kvstore_grpc",
        "//third_party:absl",
    ],
)

cc_library(
    name = "local_link",
    srcs = ["local_link.cc"],
    hdrs = ["local_link.h"],
    deps = [
        ":store_link",
        "//base:status_macros",
        "//kvstore/daemon:store",
        "//kvstore/daemon:store_options",
        "//third_party:absl",
    ],
)

cc_library(
    name = "store_link",
    hdrs = ["store_link.h"],
    deps = [
        "//base:file_descriptor",
        "//proto:kvstore",
        "//third_party:absl",
    ],
)
