"""Not built yet."""


class Fit:
    pass


def maximize() -> None:
    raise NotImplementedError
