"""Private building blocks that every other part of the package rests on."""
