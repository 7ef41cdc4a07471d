load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:monitoring_users"])

cc_library(
    name = "metrics",
    srcs = ["metrics.cc"],
    hdrs = ["metrics.h"],
    deps = [
        "//third_party:absl",
        "//third_party:prometheus",
    ],
)

cc_library(
    name = "metrics_socket",
    srcs = ["metrics_socket.cc"],
    hdrs = ["metrics_socket.h"],
    deps = [
        ":metrics",
        "//base:file_descriptor",
        "//base:status_macros",
        "//base/net:abstract_socket",
        "//third_party:absl",
    ],
)

cc_test(
    name = "metrics_test",
    size = "small",
    srcs = ["metrics_test.cc"],
    deps = [
        ":metrics",
        ":metrics_socket",
        "//base:testing",
        "//base/net:abstract_socket",
        "//third_party:absl",
    ],
)

cc_library(
    name = "process_metrics",
    srcs = ["process_metrics.cc"],
    hdrs = ["process_metrics.h"],
    deps = [
        ":metrics",
        "//base:system",
        "//third_party:absl",
    ],
)
