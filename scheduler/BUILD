package(default_visibility = ["//:scheduler_users"])

cc_library(
    name = "client",
    srcs = ["client.cc"],
    hdrs = ["client.h"],
    deps = [
        "//base:grpc_status",
        "//proto:generation",
        "//proto:generation_grpc",
        "//third_party:absl",
    ],
)
