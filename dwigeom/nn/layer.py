"""What all the layers share."""

from torch import nn


class Layer(nn.Module):
    """A module that prints its public attributes, as torch's own layers print their arguments."""

    def extra_repr(self) -> str:
        shown = [name for name in vars(self) if name[0] != "_" and name != "training"]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
