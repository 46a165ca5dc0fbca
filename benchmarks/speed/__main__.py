from benchmarks.harness import main

main("benchmarks.speed", ["nodewise", "likelihood", "constrained", "change_points"])
