"""The task collection, for an Invoke that is run by hand; ./invoke runs the same tasks."""

from pagecommons.tasks import collection

namespace = collection()
