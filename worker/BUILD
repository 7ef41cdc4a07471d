package(default_visibility = ["//:worker_users"])

cc_library(
    name = "engine",
    hdrs = ["engine.h"],
    deps = [
        ":engine_options",
        "//model",
        "//third_party:absl",
    ],
)

cc_library(
    name = "engine_options",
    hdrs = ["engine_options.h"],
    deps = ["//kernels:attention_settings"],
)
