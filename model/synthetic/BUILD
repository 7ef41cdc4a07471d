load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:model_users"])

cc_library(
    name = "gguf_writer",
    srcs = ["gguf_writer.cc"],
    hdrs = ["gguf_writer.h"],
    deps = [
        "//model/gguf:head",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tiny_model",
    srcs = ["tiny_model.cc"],
    hdrs = ["tiny_model.h"],
    deps = [
        ":gguf_writer",
        "//base:float16",
        "//base:tensor",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)
