"""How guests fail."""

from pagecommons.base.errors import PagecommonsError


class GuestError(PagecommonsError):
    """A guest did not boot, crashed, hung or logged a fault, or a command in it failed."""
