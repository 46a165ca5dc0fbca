from benchmarks.harness import main

main(
    "benchmarks.speed",
    [
        "real",
        "busy",
        "device",
        "sparse",
        "nodewise",
        "replicates",
        "likelihood",
        "constrained",
        "awkward",
        "change_points",
    ],
)
