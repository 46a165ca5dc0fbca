from benchmarks.harness import main

main("benchmarks.tables", ["tiger", "thp", "matrix_graphs", "mpe", "case"])
