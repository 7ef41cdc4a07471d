package(default_visibility = ["//:model_users"])

cc_library(
    name = "chat_template",
    hdrs = ["chat_template.h"],
    deps = [
        ":tokenizer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "config",
    hdrs = ["config.h"],
)

cc_library(
    name = "model",
    hdrs = ["model.h"],
    deps = [
        ":config",
        ":tokenizer",
        ":weights",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tokenizer",
    hdrs = ["tokenizer.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "weights",
    hdrs = ["weights.h"],
    deps = ["//base:tensor"],
)
