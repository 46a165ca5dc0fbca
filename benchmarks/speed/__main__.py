from benchmarks.harness import main

main(
    "benchmarks.speed",
    ["device", "nodewise", "replicates", "likelihood", "constrained", "change_points"],
)
