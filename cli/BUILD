package(default_visibility = ["//cli:__subpackages__"])

cc_library(
    name = "chat_command",
    srcs = ["chat_command.cc"],
    hdrs = ["chat_command.h"],
    deps = [
        ":chat_console",
        ":command",
        ":generate_flags",
        ":generate_printer",
        "//base:status_macros",
        "//base:text_file",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "chat_console",
    srcs = ["chat_console.cc"],
    hdrs = ["chat_console.h"],
    deps = [
        "//base:text_file",
        "//third_party:absl",
    ],
)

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
    name = "generate_command",
    srcs = ["generate_command.cc"],
    hdrs = ["generate_command.h"],
    deps = [
        ":command",
        ":generate_flags",
        ":generate_printer",
        "//base:status_macros",
        "//base:text_file",
        "//scheduler:openai_reply",
        "//scheduler:reply_builder",
    ],
)

cc_library(
    name = "generate_flags",
    srcs = ["generate_flags.cc"],
    hdrs = ["generate_flags.h"],
    deps = [
        ":command",
        ":local_server",
        "//base:status_macros",
        "//base:utf8_codec",
        "//scheduler:attention_mode",
        "//scheduler:client",
        "//third_party:absl",
    ],
)

cc_library(
    name = "generate_printer",
    srcs = ["generate_printer.cc"],
    hdrs = ["generate_printer.h"],
    deps = [
        "//monitoring:log",
        "//proto:generation",
        "//third_party:absl",
    ],
)

cc_library(
    name = "local_server",
    hdrs = ["local_server.h"],
    deps = [":command"],
)

cc_library(
    name = "scheduler_command",
    srcs = ["scheduler_command.cc"],
    hdrs = ["scheduler_command.h"],
    deps = [
        ":command",
        "//base:file_descriptor",
        "//base:status_macros",
        "//monitoring:log",
        "//scheduler:server",
    ],
)
