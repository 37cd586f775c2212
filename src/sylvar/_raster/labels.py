"""What a component's label says of where its error comes from."""


def model_of(label: str) -> str | None:
    """The identity in "<identity>:<number>". Any other label means something within its own map only."""
    identity, _, number = label.rpartition(":")
    return identity if identity and number.isdecimal() else None
