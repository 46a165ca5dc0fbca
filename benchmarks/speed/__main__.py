from benchmarks.harness import main

main(
    "benchmarks.speed",
    [
        "real",
        "busy",
        "device",
        "nodewise",
        "replicates",
        "likelihood",
        "constrained",
        "change_points",
    ],
)
