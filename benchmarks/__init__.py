"""Measurements of twistjax. Run each as `python -m benchmarks.<name>`."""
