"""Not built yet."""


class Profile:
    pass


def profile() -> None:
    raise NotImplementedError
