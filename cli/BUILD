package(default_visibility = ["//cli:__subpackages__"])

cc_library(
    name = "command",
    srcs = ["command.cc"],
    hdrs = ["command.h"],
    deps = [
        "//monitoring:log",
        "//third_party:absl",
        "//third_party:cli11",
    ],
)

cc_library(
    name = "engine_flags",
    hdrs = ["engine_flags.h"],
    deps = [
        ":command",
        "//model",
        "//worker:engine_options",
    ],
)

cc_library(
    name = "local_server",
    hdrs = ["local_server.h"],
    deps = [":command"],
)
