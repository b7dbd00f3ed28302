"""Check calls against the installed CuPy's signatures."""

import functools
import inspect
import re


@functools.cache
def signature(function):
    """The signature of one of CuPy's callables; Cython's are only in the docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        header = re.match(r"[\w.]+\((.*)\)", function.__doc__ or "")
        parameters = header[1] if header else "*args, **kwargs"
        without_c_types = re.sub(r"\b\w+ (?=\w)", "", parameters)
        return inspect.signature(eval(f"lambda {without_c_types}: None"))


@functools.cache
def parameter_names(function, count, keywords):
    """Names of the `count` positional arguments of a call; TypeError if CuPy would refuse it."""
    try:
        bound = signature(function).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError as error:
        raise TypeError(f"CuPy's {getattr(function, '__name__', function)}(): {error}") from None
    names = []
    for name, value in bound.arguments.items():
        names += [name] * (len(value) if isinstance(value, tuple) else 1)
    return names[:count]


def like(original):
    """Decorate a function so that it takes only the calls that `original` takes."""

    def decorate(function):
        @functools.wraps(function)
        def checked(*args, **kwargs):
            parameter_names(original, len(args), tuple(kwargs))
            return function(*args, **kwargs)

        return checked

    return decorate
