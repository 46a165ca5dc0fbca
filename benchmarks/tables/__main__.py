from benchmarks.harness import main

main(
    "benchmarks.tables",
    ["tiger", "thp", "robustness", "splits", "matrix_graphs", "mpe", "awkward", "case", "series"],
)
