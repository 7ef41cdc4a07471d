package(
    default_testonly = True,
    default_visibility = ["//:model_users"],
)

cc_library(
    name = "files",
    hdrs = ["files.h"],
    deps = [
        "//third_party:absl",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "gguf_writer",
    srcs = ["gguf_writer.cc"],
    hdrs = ["gguf_writer.h"],
    deps = [
        "//model/gguf:file",
        "//third_party:absl",
    ],
)

cc_binary(
    name = "probe",
    srcs = ["probe.cc"],
    deps = [
        "//base:status_macros",
        "//model",
        "//model:chat_template",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "tiny_model",
    srcs = ["tiny_model.cc"],
    hdrs = ["tiny_model.h"],
    deps = [
        ":files",
        ":gguf_writer",
        "//base:float16",
        "//base:tensor",
        "//base:utf8_codec",
        "//third_party:absl",
    ],
)
