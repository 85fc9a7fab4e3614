"""Not built yet."""


class Forecast:
    pass


def forecast() -> None:
    raise NotImplementedError
