"""A server's replies as bytes, in asyncua's own encoding."""

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary


def response(results, kind=ua.ReadResponse, **header):
    return struct_to_binary(kind(ResponseHeader=ua.ResponseHeader(**header), Results=results))
