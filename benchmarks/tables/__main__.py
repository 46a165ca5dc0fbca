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
        "confounders",
        "serial",
        "chance",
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
