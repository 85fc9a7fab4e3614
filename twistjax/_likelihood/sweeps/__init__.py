"""Many points, each to a tolerance, with the runs spent where they matter."""
