load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//scheduler/http:__pkg__"])

# The libraries are Debian's; see tools/packages.txt.
genrule(
    name = "embed",
    srcs = glob(["static/*"]) + ["@packages//:build.txt"],
    outs = ["files.cc"],
    cmd = " ".join([
        "$(location embed.sh) scheduler/page/static/*",
        "/usr/share/javascript/marked/marked.min.js",
        "/usr/share/nodejs/dompurify/dist/purify.min.js >$@",
    ]),
    tools = ["embed.sh"],
)

cc_library(
    name = "files",
    srcs = ["files.cc"],
    hdrs = ["files.h"],
)

cc_library(
    name = "page",
    srcs = ["page.cc"],
    hdrs = ["page.h"],
    deps = [
        ":files",
        "//scheduler/http:server",
        "//third_party:absl",
    ],
)
