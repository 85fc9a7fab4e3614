"""Not built yet."""


def interpolate() -> None:
    raise NotImplementedError
