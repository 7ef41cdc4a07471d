load("//base/build:cc.bzl", "cc_binary")

cc_binary(
    name = "psa",
    srcs = ["main.cc"],
    deps = [
        "//base:version",
        "//cli/commands",
        "//cli/flags:command",
        "//third_party:absl",
    ],
)
