load("//base/build:cc.bzl", "cc_binary")

cc_binary(
    name = "write_model",
    srcs = ["write_model.cc"],
    deps = [
        "//base/text:output_file",
        "//model/synthetic:tiny_model",
        "//third_party:absl",
    ],
)
