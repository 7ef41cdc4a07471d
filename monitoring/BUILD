package(default_visibility = ["//:monitoring_users"])

cc_library(
    name = "log",
    srcs = ["log.cc"],
    hdrs = ["log.h"],
    deps = ["//third_party:absl"],
)
