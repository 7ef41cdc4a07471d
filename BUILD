# Who may use the folders that are libraries. In the others, each BUILD file
# lists its users.

package_group(
    name = "proto_users",
    packages = [
        "//bench/...",
        "//cli/...",
        "//client/...",
        "//grammar/...",
        "//kvstore/...",
        "//scheduler/...",
        "//tests/...",
        "//worker/...",
    ],
)

package_group(
    name = "kernels_users",
    packages = [
        "//bench/...",
        "//cli/...",
        "//kernels/...",
        "//kvstore/...",
        # Its tests read what it has encoded.
        "//model/quantize",
        "//worker/...",
    ],
)

package_group(
    name = "model_users",
    packages = [
        "//bench/...",
        "//cli/...",
        "//grammar/...",
        "//model/...",
        "//scheduler/...",
        "//supervisor/...",
        "//tests/...",
        "//worker/...",
    ],
)

package_group(
    name = "monitoring_users",
    packages = [
        "//bench/...",
        "//cli/...",
        "//kvstore/...",
        "//scheduler/...",
        "//supervisor/...",
        "//worker/...",
    ],
)

package_group(
    name = "bench_users",
    packages = [
        "//bench/...",
        "//cli/...",
    ],
)
