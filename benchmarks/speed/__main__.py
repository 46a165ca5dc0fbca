from benchmarks.harness import main

main(
    "benchmarks.speed",
    [
        "features",
        "first",
        "real",
        "glassofast",
        "busy",
        "device",
        "sparse",
        "nodewise",
        "replicates",
        "traced",
        "likelihood",
        "constrained",
        "awkward",
        "change_points",
    ],
)
