from benchmarks.harness import main

main(
    "benchmarks.tables",
    [
        "tiger",
        "thp",
        "robustness",
        "splits",
        "comparisons",
        "studies",
        "combinations",
        "traits",
        "decoys",
        "ptsd",
        "matrix_graphs",
        "mpe",
        "same_model",
        "awkward",
        "case",
        "series",
        "distribution",
        "temporal",
        "mixed",
    ],
)
