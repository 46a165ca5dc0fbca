"""Private: settings that prepare data, call a solver and wrap its answer."""
