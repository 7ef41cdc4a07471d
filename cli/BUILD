load("//base/build:cc.bzl", "cc_binary", "cc_library")

package(default_visibility = ["//cli/flags:__pkg__"])

cc_library(
    name = "local_server",
    srcs = ["local_server.cc"],
    hdrs = ["local_server.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base/net:secret",
        "//cli/flags:command",
        "//cli/flags:supervisor_flags",
        "//supervisor:pipe",
        "//third_party:absl",
    ],
)

cc_binary(
    name = "psa",
    srcs = ["main.cc"],
    deps = [
        "//base:version",
        "//cli/commands:admin",
        "//cli/commands:bench",
        "//cli/commands:chat",
        "//cli/commands:doctor",
        "//cli/commands:eval",
        "//cli/commands:generate",
        "//cli/commands:kvstore",
        "//cli/commands:node",
        "//cli/commands:scheduler",
        "//cli/commands:serve",
        "//cli/commands:worker",
        "//cli/flags:command",
        "//third_party:absl",
    ],
)
