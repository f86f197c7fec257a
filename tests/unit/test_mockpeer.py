"""The mock peer's BLAKE2s.  The rest of it runs only in guests."""

import ctypes
import hashlib
import random

import pytest

from support.tools import compile_tool


@pytest.fixture(scope="module")
def blake2s(tmp_path_factory):
    library = compile_tool("mockpeer", tmp_path_factory, "-shared", "-fPIC", sources="blake2s.c")
    function = ctypes.CDLL(library).blake2s
    pointer, size = ctypes.c_char_p, ctypes.c_size_t
    function.argtypes = (pointer, size, pointer, pointer, size)
    return function


@pytest.mark.parametrize("digest_size", [16, 32])
def test_digests_agree_with_hashlib_at_every_length_of_a_message(blake2s, digest_size):
    generator = random.Random(digest_size)
    digest = ctypes.create_string_buffer(digest_size)
    for size in range(1, 600):
        key, data = generator.randbytes(32), generator.randbytes(size)
        blake2s(digest, digest_size, key, data, size)
        assert digest.raw == hashlib.blake2s(data, key=key, digest_size=digest_size).digest()
